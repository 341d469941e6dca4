package realtime

import (
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/tideline-feed/tideline/internal/api/auth"
)

// A connection is one client's stream. The hub's lock guards it.
//
// On plain HTTP/1.1 it is a socket and nothing more: no goroutine, no buffer.
// Under TLS or HTTP/2 its handler stays, and a sweeper wakes it to write.
type connection struct {
	state  state
	queue  []*message
	queued int // Bytes.

	socket net.Conn
	raw    syscall.RawConn
	fd     int32
	wake   chan errand // Nil with a socket.
	hangUp func()

	token string
	// viewer is nil unless a viewer opened it with their own token.
	viewer *auth.Viewer
	// suffix ends each of its messages.
	suffix        string
	member        string
	country       string
	subscriptions []*subscription
	feeds         []feedSeat
	// changes has the topics that it has added (true) and removed since it was first made.
	changes map[string]bool

	// written is when it last had something, and swollen since when it has been over its cap. Both are Unix nanoseconds.
	written, swollen int64
}

type state uint8

const (
	joining   state = iota // Its subscriptions are not live yet.
	replaying              // Events queue up behind those that it has missed.
	idle
	busy // It is waiting for a writer, or has one.
	closed
)

const plainSuffix = "\n\n"

func (c *connection) find(topic string) int {
	return slices.IndexFunc(c.subscriptions, func(s *subscription) bool { return s.name == topic })
}

// take moves the queue to the end of a writer's list.
func (c *connection) take(list []*message, now time.Time) []*message {
	list = append(list, c.queue...)
	clear(c.queue)
	if cap(c.queue) > 32 {
		c.queue = nil
	}
	c.queue = c.queue[:0]
	c.queued = 0
	c.written = now.UnixNano()
	return list
}

// wrote lets a connection have its next writer.
func (h *hub) wrote(c *connection) {
	if c.state == busy {
		c.state = idle
		h.schedule(c)
	}
}

// close ends a connection, for a reason that is a label of a metric. It needs the lock.
func (f *Frontend) close(c *connection, reason string) {
	if c.state == closed {
		return
	}
	opened := c.state > replaying
	c.state = closed
	c.queue = nil
	for len(c.subscriptions) > 0 {
		f.leave(c, len(c.subscriptions)-1)
	}
	if f.connections[c.token] != nil && c.viewer != nil {
		f.held[c.member]--
		if f.held[c.member] == 0 {
			delete(f.held, c.member)
		}
	}
	delete(f.connections, c.token)
	if opened {
		f.metrics.closed.WithLabelValues(reason).Inc()
		f.members.leave(c.member)
		go c.hangUp() // It may wait for a write.
	}
}

// leave ends one of a connection's subscriptions, and its part in the live feed that goes with it.
func (f *Frontend) leave(c *connection, i int) {
	name := c.subscriptions[i].name
	f.unsubscribe(c.subscriptions[i])
	c.subscriptions = slices.Delete(c.subscriptions, i, i+1)
	if j := slices.IndexFunc(c.feeds, func(m feedSeat) bool { return m.name == name }); j >= 0 {
		c.feeds[j].leave(c)
		c.feeds = slices.Delete(c.feeds, j, j+1)
	}
}
