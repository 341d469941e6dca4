package main

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// clients is how many requests are in flight. It keeps two cores busy, and is the same for every server.
const clients = 4

// A loadResult is what a load has measured.
type loadResult struct {
	rate      float64
	latencies []time.Duration // Sorted.
}

func newLoadResult(latencies []time.Duration, took time.Duration) loadResult {
	slices.Sort(latencies)
	return loadResult{rate: float64(len(latencies)) / took.Seconds(), latencies: latencies}
}

func (l loadResult) percentile(p float64) time.Duration {
	return l.latencies[int(float64(len(l.latencies)-1)*p/100)]
}

func (l loadResult) String() string {
	return fmt.Sprintf("%s, p50 %s, p99 %s", perSecond(l.rate), millis(l.percentile(50)), millis(l.percentile(99)))
}

// A caller makes request number n and reads all of its answer.
type caller func(n int) error

// drive has each client call again as soon as it has its answer, until the time is up or most calls are made.
func (r *run) drive(duration time.Duration, most int, connect func() caller) loadResult {
	var (
		group     errgroup.Group
		next      atomic.Int64
		mu        sync.Mutex
		latencies []time.Duration
	)
	callers := make([]caller, clients)
	for i := range callers {
		callers[i] = connect()
	}
	start := time.Now()
	for _, call := range callers {
		group.Go(func() error {
			var own []time.Duration
			for {
				n := int(next.Add(1))
				if n > most || time.Since(start) >= duration || r.ctx.Err() != nil {
					break
				}
				began := time.Now()
				if err := call(n - 1); err != nil {
					return err
				}
				own = append(own, time.Since(began))
			}
			mu.Lock()
			defer mu.Unlock()
			latencies = append(latencies, own...)
			return r.ctx.Err()
		})
	}
	check(group.Wait())
	return newLoadResult(latencies, time.Since(start))
}

// A connection is an HTTP/1.1 client with no goroutines. That of net/http would take as much of the two cores as the
// server does.
type connection struct {
	net.Conn
	dial func() (net.Conn, error)
	in   *bufio.Reader
	body bytes.Buffer
}

func (r *run) dial(url string) *connection {
	scheme, address, _ := strings.Cut(url, "://")
	dial := new(net.Dialer).DialContext
	if scheme == "https" {
		dial = (&tls.Dialer{Config: r.authority.Trust()}).DialContext
	}
	c := &connection{dial: func() (net.Conn, error) { return dial(r.ctx, "tcp", address) }}
	c.Conn = must(c.dial())
	c.in = bufio.NewReaderSize(c.Conn, 32<<10)
	r.later(func() { _ = c.Close() })
	return c
}

func (c *connection) reopen() error {
	conn, err := c.dial()
	if err != nil {
		return err
	}
	_ = c.Close()
	c.Conn = conn
	c.in.Reset(conn)
	return nil
}

// call returns the body of the answer, which holds until the next call.
func (c *connection) call(method, path, body string) ([]byte, error) {
	const layout = "%s %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s"
	if _, err := fmt.Fprintf(c, layout, method, path, len(body), body); err != nil {
		return nil, err
	}
	response, err := http.ReadResponse(c.in, nil)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	c.body.Reset()
	if _, err := c.body.ReadFrom(response.Body); err != nil {
		return nil, err
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("%s %s: %s: %s", method, path, response.Status, &c.body)
	}
	return c.body.Bytes(), nil
}
