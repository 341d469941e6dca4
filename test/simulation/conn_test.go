//go:build synctests && !rocksdb

package simulation

import (
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A conn is one end of a connection. Its writes never wait, so no lock that is held around one stops the fake clock.
type conn struct {
	network *network
	local   netip.AddrPort
	remote  netip.AddrPort
	in      *stream
	out     *stream
	closed  atomic.Bool
}

func newConnPair(n *network, a, b netip.AddrPort) (near, far *conn) {
	forth := newStream()
	back := newStream()
	near = &conn{network: n, local: a, remote: b, in: back, out: forth}
	far = &conn{network: n, local: b, remote: a, in: forth, out: back}
	return near, far
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }

func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.update(func() { c.in.deadline = t })
	return nil
}

func (c *conn) Read(into []byte) (int, error) {
	n, err := c.in.read(into)
	if err != nil && err != io.EOF { //nolint:errorlint // It is never wrapped.
		return 0, c.opError("read", err)
	}
	return n, err
}

func (c *conn) Write(data []byte) (int, error) {
	arrival, breaks := c.network.route(c.local.Addr(), c.remote.Addr())
	if breaks {
		c.reset()
	}
	if err := c.in.errForWriter(); err != nil {
		return 0, c.opError("write", err)
	}
	if len(data) > 0 {
		c.out.send(segment{data: slices.Clone(data), arrival: arrival})
	}
	return len(data), nil
}

func (c *conn) Close() error {
	if c.closed.Swap(true) {
		return nil
	}
	c.in.fail(net.ErrClosed)
	arrival, _ := c.network.route(c.local.Addr(), c.remote.Addr())
	c.out.send(segment{arrival: arrival})
	return nil
}

// reset loses what is on its way, in both directions.
func (c *conn) reset() {
	c.in.fail(syscall.ECONNRESET)
	c.out.fail(syscall.ECONNRESET)
}

func (c *conn) opError(op string, cause error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: cause}
}

// A segment is one write or, with no data, the end of the stream.
type segment struct {
	data    []byte
	arrival time.Time
}

// A stream is one direction of a connection.
type stream struct {
	mu sync.Mutex
	// changed wakes the reader. The alarm broadcasts it when a segment arrives or the deadline passes.
	changed  sync.Cond
	alarm    *time.Timer
	segments []segment
	deadline time.Time
	err      error
}

func newStream() *stream {
	s := new(stream)
	s.changed.L = &s.mu
	s.alarm = time.AfterFunc(time.Hour, func() { s.update(func() {}) })
	s.alarm.Stop()
	return s
}

func (s *stream) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.Broadcast()
}

func (s *stream) send(next segment) {
	s.update(func() {
		if s.err == nil {
			s.segments = append(s.segments, next)
		}
	})
}

func (s *stream) fail(err error) {
	s.update(func() {
		if s.err == nil {
			s.err = err
			s.segments = nil
		}
	})
}

// errForWriter returns why the end that reads this stream can no longer write.
func (s *stream) errForWriter() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.segments) > 0 && s.segments[0].data == nil && !time.Now().Before(s.segments[0].arrival) {
		return syscall.EPIPE
	}
	return s.err
}

func (s *stream) read(into []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.err == nil {
		now := time.Now()
		wake := s.deadline
		if !wake.IsZero() && !now.Before(wake) {
			return 0, os.ErrDeadlineExceeded
		}
		if len(s.segments) > 0 {
			arrival := s.segments[0].arrival
			if !now.Before(arrival) {
				return s.take(into)
			}
			if wake.IsZero() || arrival.Before(wake) {
				wake = arrival
			}
		}
		if !wake.IsZero() {
			s.alarm.Reset(wake.Sub(now))
		}
		s.changed.Wait()
		s.alarm.Stop()
	}
	return 0, s.err
}

// take needs the lock, and a first segment that has arrived.
func (s *stream) take(into []byte) (int, error) {
	first := &s.segments[0]
	if first.data == nil {
		return 0, io.EOF
	}
	n := copy(into, first.data)
	first.data = first.data[n:]
	if len(first.data) == 0 {
		s.segments = s.segments[1:]
	}
	return n, nil
}
