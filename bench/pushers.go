package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// startPeer returns once a server listens at an address.
func (r *run) startPeer(cmd *exec.Cmd, address string) *testbed.Process {
	p := must(testbed.Start(cmd))
	r.later(func() { _ = p.Stop() })
	check(p.Await(func() error {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			err = conn.Close()
		}
		return err
	}))
	return p
}

func postTo(path string) func(*connection, string, string) error {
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

func (r *run) startNchan() pusher {
	dir := r.folder()
	address := must(testbed.FreeAddress())
	check(os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nchanConfig, address), 0o600))
	master := r.startPeer(exec.Command("/usr/sbin/nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr"), address)
	var workers []int
	check(master.Await(func() error {
		workers = nil
		for field := range strings.FieldsSeq(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", master.PID()))))) {
			workers = append(workers, must(strconv.Atoi(field)))
		}
		if len(workers) < runtime.NumCPU() {
			return fmt.Errorf("nginx has %d workers", len(workers))
		}
		return nil
	}))
	base := "http://" + address
	return pusher{pids: workers, url: base, publish: postTo("/pub/"), stream: func(topic string) string { return base + "/sub/" + topic }}
}

const (
	centrifugoVersion = "v6.9.1"
	centrifugoConfig  = `{"usage_stats": {"disabled": true}, "log": {"level": "error"}, "http_server": {"address": "127.0.0.1", "port": %s},
		"http_api": {"insecure": true}, "uni_sse": {"enabled": true}, "client": {"insecure": true}}`
)

// startCentrifugo takes its defaults. The settings for larger batches of writes are in its paid edition alone.
func (r *run) startCentrifugo() pusher {
	bin := filepath.Join(testbed.Root(), ".cache", "centrifugo-"+centrifugoVersion)
	if _, err := os.Stat(filepath.Join(bin, "centrifugo")); err != nil {
		install := exec.CommandContext(r.ctx, "go", "install", "github.com/centrifugal/centrifugo/v6@"+centrifugoVersion)
		install.Env = append(os.Environ(), "GOBIN="+bin)
		if out, err := install.CombinedOutput(); err != nil {
			check(fmt.Errorf("install Centrifugo: %w\n%s", err, out))
		}
	}
	config := filepath.Join(r.folder(), "config.json")
	address := must(testbed.FreeAddress())
	_, port, _ := net.SplitHostPort(address)
	check(os.WriteFile(config, fmt.Appendf(nil, centrifugoConfig, port), 0o600))
	pids := []int{r.startPeer(exec.Command(filepath.Join(bin, "centrifugo"), "--config", config), address).PID()}
	base := "http://" + address
	return pusher{
		pids: pids,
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

func (r *run) startBareLoop() pusher {
	address := must(testbed.FreeAddress())
	pids := []int{r.startPeer(exec.Command(must(os.Executable()), "-bare", address), address).PID()}
	base := "http://" + address
	return pusher{pids: pids, url: base, publish: postTo("/"), stream: func(string) string { return base + "/" }}
}

// serveBareLoop is the least that a server can do: one topic, one buffer, and a
// goroutine for each core that goes round its sockets and writes what each has not had.
func serveBareLoop(address string) {
	type subscriber struct {
		net.Conn
		sent int
	}
	var (
		mu        sync.Mutex
		events    []byte
		published wakeup.Signal
		shares    = make([][]*subscriber, runtime.NumCPU())
		count     int
	)
	for i := range shares {
		go func() {
			for {
				changed := published.Changed()
				mu.Lock()
				share := shares[i]
				mu.Unlock()
				for _, s := range share {
					mu.Lock()
					due := events[s.sent:]
					mu.Unlock()
					s.sent += len(due)
					if len(due) > 0 {
						_, _ = s.Write(due) // What it misses shows in the count.
					}
				}
				<-changed
			}
		}()
	}
	log.Fatal(http.ListenAndServe(address, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		if r.Method == http.MethodPost {
			events = fmt.Appendf(events, "data: %s\n\n", body)
			published.Announce()
		} else if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
			count++
			shares[count%len(shares)] = append(shares[count%len(shares)], &subscriber{conn, len(events)})
		}
	})))
}
