package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// An audience is many Server-sent events clients, read by one goroutine through epoll, so that it leaves the server most of the machine.
// It counts every delivery, by the mark that each event's data has in it.
type audience struct {
	poller  int
	sockets map[int32]*listener
	greeted atomic.Int64
	events  [512]syscall.EpollEvent
	buffer  [64 << 10]byte

	deliveries atomic.Int64
	// delays go up to when a delivery was read, and arrivals to when the kernel had it in the socket.
	delays, arrivals histogram
	control          [64]byte
}

// A histogram counts deliveries by their latency in tenths of a millisecond.
type histogram []atomic.Int64

func (h histogram) add(microseconds int64) {
	h[min(max(microseconds/delayUnit.Microseconds(), 0), int64(len(h)-1))].Add(1)
}

type listener struct {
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

func newAudience() *audience {
	return &audience{delays: make(histogram, 2*time.Minute/delayUnit), arrivals: make(histogram, 2*time.Minute/delayUnit)}
}

// gather opens n streams, and returns once each has had an answer.
func (r *run) gather(n int, address func(i int) string) *audience {
	a := newAudience()
	a.poller = must(syscall.EpollCreate1(0))
	a.sockets = make(map[int32]*listener)
	for i := range n {
		fd := connect(must(url.Parse(address(i))))
		a.sockets[int32(fd)] = new(listener)
		check(syscall.EpollCtl(a.poller, syscall.EPOLL_CTL_ADD, fd, &syscall.EpollEvent{Events: syscall.EPOLLIN, Fd: int32(fd)}))
		if i%200 == 199 { // Clients come over time, not all in the same instant.
			for deadline := time.Now().Add(testbed.Patience); a.greeted.Load() <= int64(i) && time.Now().Before(deadline); {
				a.poll()
			}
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

func connect(target *url.URL) int {
	fd := must(syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0))
	check(syscall.Connect(fd, &syscall.SockaddrInet4{Port: must(strconv.Atoi(target.Port())), Addr: [4]byte(net.ParseIP(target.Hostname()).To4())}))
	must(syscall.Write(fd, fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\nAccept: text/event-stream\r\n\r\n", target.RequestURI(), target.Host)))
	check(syscall.SetNonblock(fd, true))
	check(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_TIMESTAMP, 1))
	return fd
}

func (a *audience) poll() {
	events := &a.events
	buffer := &a.buffer
	ready, _ := syscall.EpollWait(a.poller, events[:], 50) // A signal only cuts the wait short.
	for _, event := range events[:max(ready, 0)] {
		l := a.sockets[event.Fd]
		kept := copy(buffer[:], l.tail)
		n, _, _, _, err := syscall.Recvmsg(int(event.Fd), buffer[kept:], a.control[:], 0)
		if n <= 0 {
			if !errors.Is(err, syscall.EAGAIN) {
				_ = syscall.EpollCtl(a.poller, syscall.EPOLL_CTL_DEL, int(event.Fd), nil) // What it misses shows in the count.
			}
			continue
		}
		if !l.greeted {
			l.greeted = true
			a.greeted.Add(1)
		}
		stamp := a.control[syscall.SizeofCmsghdr:] // Seconds and microseconds, of the last packet that was read.
		arrived := int64(binary.NativeEndian.Uint64(stamp)*1e6 + binary.NativeEndian.Uint64(stamp[8:]))
		l.tail = append(l.tail[:0], a.count(buffer[:kept+n], arrived)...)
	}
}

// count returns what may be the start of a mark.
func (a *audience) count(data []byte, arrived int64) (tail []byte) {
	for now := time.Now().UnixMicro(); ; data = data[markLength:] {
		i := bytes.IndexByte(data, mark[0])
		if i < 0 {
			return nil
		} else if data = data[i:]; len(data) < markLength {
			return data
		}
		var sent int64
		for _, digit := range data[len(mark):markLength] {
			sent = sent*10 + int64(digit-'0')
		}
		a.delays.add(now - sent)
		a.arrivals.add(arrived - sent)
		a.deliveries.Add(1)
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

// onSchedule calls publish rate times a second for the run's duration. Each call
// has the time at which it was due, so a server that holds one up pays for it.
func (r *run) onSchedule(rate, publishers int, connect func() func(n int, due time.Time) error) (published int) {
	var group errgroup.Group
	connected := make([]func(int, time.Time) error, publishers)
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

// settle waits for the deliveries that are on their way, for as long again as the load took.
func (a *audience) settle(want int, longest time.Duration) {
	for deadline := time.Now().Add(longest); a.deliveries.Load() < int64(want) && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
}

// cpu returns the processor time that some processes have used.
func cpu(pids ...int) (used time.Duration) {
	for _, pid := range pids {
		stat := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
		fields := strings.Fields(stat[strings.LastIndexByte(stat, ')'):])
		used += time.Duration(must(strconv.Atoi(fields[12]))+must(strconv.Atoi(fields[13]))) * 10 * time.Millisecond
	}
	return used
}
