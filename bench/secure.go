package main

import (
	"fmt"
	"io"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// measureSecure gives each stream a connection of its own, as each browser has. These clients are net/http's, and take their share of the cores.
func measureSecure(r *run) {
	r.authority = must(testbed.NewAuthority(r.dir))
	defer func() { r.authority = nil }()
	file := must(r.authority.Issue("bench", true))
	connections := r.scaled(10_000)
	broadcastTable(fmt.Sprintf("%d connections on one topic, over TLS", connections))
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2"} {
		for _, rate := range []int{5, 100} {
			p := r.startTideline("--tls-cert="+file, "--tls-key="+file, "--memory=4GiB")
			r.broadcast(fmt.Sprintf("%s, %d events a second", protocol, rate), p, connections, rate, func() *audience {
				return r.gatherSecure(connections, p.stream("all"), protocol == "HTTP/2")
			})
		}
	}
}

func (r *run) gatherSecure(n int, url string, http2 bool) *audience {
	a := newAudience()
	bodies := make([]io.ReadCloser, n)
	var connecting errgroup.Group
	connecting.SetLimit(50)
	for i := range n {
		connecting.Go(func() error {
			transport := &http.Transport{TLSClientConfig: r.authority.Trust(), ForceAttemptHTTP2: http2, DisableKeepAlives: true}
			response, err := (&http.Client{Transport: transport}).Get(url) //nolint:bodyclose // It is closed when the suite ends.
			if err == nil {
				bodies[i] = response.Body
				go a.read(response.Body)
			}
			return err
		})
	}
	check(connecting.Wait())
	r.later(func() {
		for _, body := range bodies {
			_ = body.Close()
		}
	})
	return a
}

func (a *audience) read(in io.Reader) {
	for buffer, kept := make([]byte, 8<<10), 0; ; {
		n, err := in.Read(buffer[kept:])
		kept = copy(buffer, a.count(buffer[:kept+n], 0))
		if err != nil {
			return
		}
	}
}
