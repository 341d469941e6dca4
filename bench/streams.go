package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// An audience is many clients of Server-sent events. One goroutine reads them all through epoll, which leaves the
// server most of the machine. It parses no events, and counts deliveries by the mark that each event's data has in it.
type audience struct {
	// Only the goroutine that polls uses these.
	poller  int
	sockets map[int32]*socket
	events  [512]syscall.EpollEvent
	buffer  [64 << 10]byte
	control [64]byte

	// greeted counts the clients that have had an answer.
	greeted    atomic.Int64
	deliveries atomic.Int64
	// delays go up to when a delivery was read, and arrivals to when the kernel had it in the socket.
	delays   histogram
	arrivals histogram
}

// A histogram counts deliveries by their latency in tenths of a millisecond.
type histogram []atomic.Int64

func newHistogram() histogram { return make(histogram, 2*time.Minute/delayUnit) }

func (h histogram) add(microseconds int64) {
	bucket := max(microseconds/delayUnit.Microseconds(), 0)
	h[min(bucket, int64(len(h)-1))].Add(1)
}

// A socket is what is known of one client between two reads.
type socket struct {
	greeted bool
	tail    []byte // A mark may be cut in two by a read.
}

const (
	mark       = "@@"
	markLength = len(mark) + 16 // With the time of publishing, in Unix microseconds.
	delayUnit  = 100 * time.Microsecond
)

func payload(at time.Time) string {
	return fmt.Sprintf(`{"sent":"%s%d","text":"A typical small update"}`, mark, at.UnixMicro())
}

func newAudience() *audience { return &audience{delays: newHistogram(), arrivals: newHistogram()} }

// subscribe opens n streams, and returns once each has had an answer.
func (r *run) subscribe(n int, address func(i int) string) *audience {
	a := newAudience()
	a.poller = must(syscall.EpollCreate1(0))
	a.sockets = make(map[int32]*socket)
	for i := range n {
		fd := connect(must(url.Parse(address(i))))
		a.sockets[int32(fd)] = new(socket)
		readable := syscall.EpollEvent{Events: syscall.EPOLLIN, Fd: int32(fd)}
		check(syscall.EpollCtl(a.poller, syscall.EPOLL_CTL_ADD, fd, &readable))
		if opened := i + 1; opened%200 == 0 { // Clients come over time, not all in the same instant.
			a.pollUntilGreeted(opened)
		}
	}
	var stopping atomic.Bool
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for !stopping.Load() {
			a.poll()
		}
	}()
	r.later(func() {
		stopping.Store(true)
		<-stopped
		for fd := range a.sockets {
			_ = syscall.Close(int(fd))
		}
		_ = syscall.Close(a.poller)
	})
	check(testbed.Eventually(func() error {
		if greeted := a.greeted.Load(); greeted < int64(n) {
			return fmt.Errorf("%d of %d streams have had an answer", greeted, n)
		}
		return nil
	}))
	return a
}

func (a *audience) pollUntilGreeted(n int) {
	deadline := time.Now().Add(testbed.Timeout)
	for a.greeted.Load() < int64(n) && time.Now().Before(deadline) {
		a.poll()
	}
}

// connect sends a stream's request, and returns a socket that doesn't block and stamps the packets that it receives.
func connect(target *url.URL) int {
	fd := must(syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0))
	port := must(strconv.Atoi(target.Port()))
	ip := net.ParseIP(target.Hostname()).To4()
	check(syscall.Connect(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte(ip)}))
	const request = "GET %s HTTP/1.1\r\nHost: %s\r\nAccept: text/event-stream\r\n\r\n"
	must(syscall.Write(fd, fmt.Appendf(nil, request, target.RequestURI(), target.Host)))
	check(syscall.SetNonblock(fd, true))
	check(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_TIMESTAMP, 1))
	return fd
}

func (a *audience) poll() {
	ready, _ := syscall.EpollWait(a.poller, a.events[:], 50) // A signal only cuts the wait short.
	for _, event := range a.events[:max(ready, 0)] {
		a.receive(event.Fd)
	}
}

func (a *audience) receive(fd int32) {
	client := a.sockets[fd]
	carried := copy(a.buffer[:], client.tail)
	n, _, _, _, err := syscall.Recvmsg(int(fd), a.buffer[carried:], a.control[:], 0)
	if n <= 0 {
		if !errors.Is(err, syscall.EAGAIN) {
			_ = syscall.EpollCtl(a.poller, syscall.EPOLL_CTL_DEL, int(fd), nil) // What it misses shows in the count.
		}
		return
	}
	if !client.greeted {
		client.greeted = true
		a.greeted.Add(1)
	}
	stamp := a.control[syscall.SizeofCmsghdr:] // Seconds and microseconds, of the last packet that was read.
	arrived := int64(binary.NativeEndian.Uint64(stamp)*1e6 + binary.NativeEndian.Uint64(stamp[8:]))
	tail := a.count(a.buffer[:carried+n], arrived)
	client.tail = append(client.tail[:0], tail...)
}

// count counts the marks in some data, and returns its end if that may be the start of another.
func (a *audience) count(data []byte, arrived int64) (tail []byte) {
	now := time.Now().UnixMicro()
	for {
		i := bytes.IndexByte(data, mark[0])
		if i < 0 {
			return nil
		}
		data = data[i:]
		if len(data) < markLength {
			return data
		}
		var sent int64
		for _, digit := range data[len(mark):markLength] {
			sent = sent*10 + int64(digit-'0')
		}
		a.delays.add(now - sent)
		a.arrivals.add(arrived - sent)
		a.deliveries.Add(1)
		data = data[markLength:]
	}
}

func (a *audience) percentile(p float64) time.Duration { return a.percentileOf(a.delays, p) }

func (a *audience) percentileOf(h histogram, p float64) time.Duration {
	left := int64(float64(a.deliveries.Load()) * p / 100)
	for i := range h {
		left -= h[i].Load()
		if left < 0 {
			return time.Duration(i+1) * delayUnit
		}
	}
	return 0
}

// A publisher publishes event number n.
type publisher func(n int, due time.Time) error

// onSchedule has some publishers take turns to publish, rate times a second for the run's duration. Each event has the
// time at which it was due, so a server that holds one up pays for it.
func (r *run) onSchedule(rate, publishers int, connect func() publisher) (published int) {
	var group errgroup.Group
	connected := make([]publisher, publishers)
	for p := range connected {
		connected[p] = connect()
	}
	start := time.Now()
	total := int(r.duration.Seconds() * float64(rate))
	for p, publish := range connected {
		group.Go(func() error {
			for n := p; n < total && time.Since(start) < 3*r.duration; n += publishers {
				due := start.Add(time.Duration(n) * time.Second / time.Duration(rate))
				time.Sleep(time.Until(due))
				if err := publish(n, due); err != nil {
					return err
				}
			}
			return nil
		})
	}
	check(group.Wait())
	return total
}

// awaitDeliveries waits for those that are on their way, but no longer than longest.
func (a *audience) awaitDeliveries(want int, longest time.Duration) {
	deadline := time.Now().Add(longest)
	for a.deliveries.Load() < int64(want) && time.Now().Before(deadline) {
		time.Sleep(5 * time.Millisecond)
	}
}
