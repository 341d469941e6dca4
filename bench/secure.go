package main

import (
	"fmt"
	"io"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// measureSecure gives each stream a connection of its own, as each browser has. These clients are those of net/http,
// and take their share of the cores.
func measureSecure(r *run) {
	r.authority = must(testbed.NewAuthority(r.dir))
	defer func() { r.authority = nil }()
	file := must(r.authority.Issue("bench", true))
	connections := r.scaled(10_000)
	broadcastTable(fmt.Sprintf("%d connections on one topic, over TLS", connections))
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2"} {
		for _, rate := range []int{5, 100} {
			server := r.startTideline("--tls-cert="+file, "--tls-key="+file, "--memory=4GiB")
			name := fmt.Sprintf("%s, %d events a second", protocol, rate)
			r.broadcast(name, server, connections, rate, func() *audience {
				return r.subscribeOverTLS(connections, server.stream("all"), protocol == "HTTP/2")
			})
		}
	}
}

func (r *run) subscribeOverTLS(n int, url string, http2 bool) *audience {
	a := newAudience()
	bodies := make([]io.ReadCloser, n)
	var connecting errgroup.Group
	connecting.SetLimit(50)
	for i := range n {
		connecting.Go(func() error {
			client := http.Client{Transport: &http.Transport{
				TLSClientConfig:   r.authority.Trust(),
				ForceAttemptHTTP2: http2,
				DisableKeepAlives: true,
			}}
			response, err := client.Get(url) //nolint:bodyclose // It is closed when the suite ends.
			if err != nil {
				return err
			}
			bodies[i] = response.Body
			go a.read(response.Body)
			return nil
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
	buffer := make([]byte, 8<<10)
	carried := 0
	for {
		n, err := in.Read(buffer[carried:])
		tail := a.count(buffer[:carried+n], 0)
		carried = copy(buffer, tail)
		if err != nil {
			return
		}
	}
}
