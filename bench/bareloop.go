package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"sync"

	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

func (r *run) startBareLoop() pushServer {
	address := must(testbed.FreeAddress())
	process := r.startPeer(exec.Command(must(os.Executable()), "-bare", address), address)
	base := "http://" + address
	return pushServer{
		pids:    []int{process.PID()},
		url:     base,
		publish: postTo("/"),
		stream:  func(string) string { return base + "/" },
	}
}

// A bareLoop is the least that a server can do, and so the floor under the others' costs. It has one topic and one
// buffer. A goroutine for each core goes round its share of the sockets, and writes what each has not had.
type bareLoop struct {
	published wakeup.Signal

	// mu guards the fields below. The events only grow, so a part of them may be written without it.
	mu          sync.Mutex
	events      []byte
	shares      [][]*bareSubscriber
	subscribers int
}

type bareSubscriber struct {
	conn net.Conn
	// sent is how many bytes of the events it has had. Only the goroutine of its share changes it.
	sent int
}

func serveBareLoop(address string) error {
	loop := &bareLoop{shares: make([][]*bareSubscriber, runtime.NumCPU())}
	for share := range loop.shares {
		go loop.deliver(share)
	}
	return http.ListenAndServe(address, loop)
}

func (l *bareLoop) deliver(share int) {
	for {
		changed := l.published.Changed()
		l.mu.Lock()
		subscribers := l.shares[share]
		l.mu.Unlock()
		for _, subscriber := range subscribers {
			l.mu.Lock()
			due := l.events[subscriber.sent:]
			l.mu.Unlock()
			subscriber.sent += len(due)
			if len(due) > 0 {
				_, _ = subscriber.conn.Write(due) // What it misses shows in the count.
			}
		}
		<-changed
	}
}

// ServeHTTP publishes the body of a POST, and takes any other request for a subscription.
func (l *bareLoop) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.Method == http.MethodPost {
		l.events = fmt.Appendf(l.events, "data: %s\n\n", body)
		l.published.Announce()
		return
	}
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
	l.subscribers++
	share := l.subscribers % len(l.shares)
	l.shares[share] = append(l.shares[share], &bareSubscriber{conn: conn, sent: len(l.events)})
}
