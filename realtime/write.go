package realtime

import (
	"errors"
	"slices"
	"syscall"
	"time"
)

// sweepSize is how many connections a sweeper takes each time that it has the lock.
const sweepSize = 32

// A sweeper writes to sockets. A write costs several microseconds whatever its
// size, so it gives each connection all that it has waiting in one call. A lone
// event goes out at once; under load, more gather while the sweep comes round.
type sweeper struct {
	*Frontend
	turns    []turn
	messages []*message
	buffer   []byte

	// These are for try, which is made once so that a write allocates nothing.
	tryFunc func(fd uintptr) bool
	n       int
	err     error
}

// A turn is a connection and its part of the sweeper's messages.
type turn struct {
	*connection
	end    int
	suffix string
	done   bool
}

func (f *Frontend) sweep() {
	s := &sweeper{Frontend: f}
	s.tryFunc = s.try
	for s.next() {
		var errands errands
		start := 0
		for i := range s.turns {
			t := &s.turns[i]
			if messages := s.messages[start:t.end]; t.wake != nil {
				errands.send(t, messages)
			} else {
				t.done = s.write(t, messages)
			}
			start = t.end
		}
		errands.await()
		s.metrics.messages.Add(int64(len(s.messages)))
	}
}

// next hands back the connections that are done, and waits for more.
func (s *sweeper) next() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.turns {
		if t.done {
			s.wrote(t.connection)
		}
	}
	clear(s.turns)
	clear(s.messages)
	s.turns, s.messages = s.turns[:0], s.messages[:0]
	for len(s.dirty) == 0 && !s.stopped {
		s.sweeping.Wait()
	}
	taken := s.dirty[:min(len(s.dirty), sweepSize)]
	now := s.config.Now()
	for _, c := range taken {
		if c.state != closed {
			s.messages = c.take(s.messages, now)
			s.turns = append(s.turns, turn{connection: c, end: len(s.messages), suffix: c.suffix})
		}
	}
	clear(taken)
	if len(s.dirty) > len(taken) {
		s.sweeping.Signal()
	}
	s.dirty = s.dirty[len(taken):]
	return !s.stopped
}

func (s *sweeper) try(fd uintptr) bool {
	s.n, s.err = syscall.Write(int(fd), s.buffer)
	return true // Never wait here.
}

// write reports whether it is done with the connection. If the socket is full, a goroutine takes over.
func (s *sweeper) write(t *turn, messages []*message) (done bool) {
	if cap(s.buffer) > 1<<20 {
		s.buffer = nil
	}
	s.buffer = appendMessages(s.buffer[:0], messages, t.suffix)
	c := t.connection
	if err := c.raw.Write(s.tryFunc); err == nil && s.err == nil && s.n == len(s.buffer) {
		s.report(c, messages)
		return true
	} else if err != nil || s.err != nil && !errors.Is(s.err, syscall.EAGAIN) && !errors.Is(s.err, syscall.EINTR) {
		s.locked(func() { s.close(c, "left") })
		return false
	}
	rest := append([]byte(nil), s.buffer[max(s.n, 0):]...)
	all := append([]*message(nil), messages...)
	go s.finish(c, all, func() error {
		_ = c.socket.SetWriteDeadline(time.Now().Add(writeTimeout)) // If it is closed, the write says so.
		_, err := c.socket.Write(rest)
		return errors.Join(err, c.socket.SetWriteDeadline(time.Time{}))
	})
	return false
}

// writeTimeout ends a connection that has stopped reading with too little waiting to reach its cap.
const writeTimeout = time.Minute

// finish does a write that may block.
func (f *Frontend) finish(c *connection, messages []*message, write func() error) {
	if write() != nil {
		f.locked(func() { f.close(c, "left") })
		return
	}
	f.report(c, messages)
	f.locked(func() { f.wrote(c) })
}

func appendMessages(b []byte, messages []*message, suffix string) []byte {
	if len(messages) > 0 { // Most are about as long as the first.
		b = slices.Grow(b, min(len(messages)*(len(messages[0].text)+len(suffix)+8), 1<<20))
	}
	for _, m := range messages {
		b = append(append(b, m.text...), suffix...)
	}
	return b
}

func (f *Frontend) report(c *connection, messages []*message) {
	for _, m := range messages {
		if m.key != 0 {
			f.config.Tracker.End(m.flow, m.key, c.token, f.config.Now())
		}
	}
}
