package main

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// startPeer returns once a server listens at an address.
func (r *run) startPeer(cmd *exec.Cmd, address string) *testbed.Process {
	p := must(testbed.Start(cmd))
	r.later(func() { _ = p.Stop() })
	check(p.Await(func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	}))
	return p
}

// postTo publishes by a POST to a path that ends in the topic.
func postTo(path string) publishFunc {
	return func(c *connection, topic, data string) error {
		_, err := c.call(http.MethodPost, path+topic, data)
		return err
	}
}

const nchanConfig = `load_module /usr/lib/nginx/modules/ngx_nchan_module.so;
daemon off; worker_processes auto; pid nginx.pid; error_log stderr;
events { worker_connections 15000; }
http {
	access_log off; keepalive_requests 1000000;
	server {
		listen %s backlog=4096;
		location ~ ^/sub/(.+)$ { nchan_subscriber eventsource; nchan_channel_id $1; }
		location ~ ^/pub/(.+)$ { nchan_publisher; nchan_channel_id $1; }
	}
}`

func (r *run) startNchan() pushServer {
	dir := r.folder()
	address := must(testbed.FreeAddress())
	check(os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nchanConfig, address), 0o600))
	master := r.startPeer(exec.Command("/usr/sbin/nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr"), address)
	var workers []int
	check(master.Await(func() error {
		workers = childrenOf(master.PID())
		if len(workers) < runtime.NumCPU() {
			return fmt.Errorf("nginx has %d workers", len(workers))
		}
		return nil
	}))
	base := "http://" + address
	return pushServer{
		pids:    workers,
		url:     base,
		publish: postTo("/pub/"),
		stream:  func(topic string) string { return base + "/sub/" + topic },
	}
}

const (
	centrifugoVersion = "v6.9.1"
	centrifugoConfig  = `{
		"usage_stats": {"disabled": true},
		"log": {"level": "error"},
		"http_server": {"address": "127.0.0.1", "port": %s},
		"http_api": {"insecure": true},
		"uni_sse": {"enabled": true},
		"client": {"insecure": true}
	}`
)

// startCentrifugo takes its defaults. The settings for larger batches of writes are in its paid edition alone.
func (r *run) startCentrifugo() pushServer {
	bin := filepath.Join(testbed.Root(), ".cache", "centrifugo-"+centrifugoVersion)
	if _, err := os.Stat(filepath.Join(bin, "centrifugo")); err != nil {
		const module = "github.com/centrifugal/centrifugo/v6@" + centrifugoVersion
		install := exec.CommandContext(r.ctx, "go", "install", module)
		install.Env = append(os.Environ(), "GOBIN="+bin)
		if out, err := install.CombinedOutput(); err != nil {
			check(fmt.Errorf("install Centrifugo: %w\n%s", err, out))
		}
	}
	config := filepath.Join(r.folder(), "config.json")
	address := must(testbed.FreeAddress())
	_, port, _ := net.SplitHostPort(address)
	check(os.WriteFile(config, fmt.Appendf(nil, centrifugoConfig, port), 0o600))
	process := r.startPeer(exec.Command(filepath.Join(bin, "centrifugo"), "--config", config), address)
	base := "http://" + address
	return pushServer{
		pids: []int{process.PID()},
		url:  base,
		stream: func(topic string) string {
			return base + "/connection/uni_sse?cf_connect=" + url.QueryEscape(fmt.Sprintf(`{"subs":{%q:{}}}`, topic))
		},
		publish: func(c *connection, topic, data string) error {
			_, err := c.call(http.MethodPost, "/api/publish", fmt.Sprintf(`{"channel":%q,"data":%s}`, topic, data))
			return err
		},
	}
}
