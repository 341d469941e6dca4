package realtime

import (
	"slices"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// A connection is one client's stream. A frontend may hold 200,000, so each field counts. Those that a delivery
// touches come first, to share cache lines.
//
// Its fields are grouped by the part that owns them, and the frontend's lock guards all that change.
type connection struct {
	// The registry moves state up to idle, and to closed. The write queue moves it between idle and busy.
	state state

	// The write queue owns these. queuedBytes leaves out the greeting, so a long replay does not make a client slow.
	queued      []*transport.Encoded
	queuedBytes int
	// lastWrite is when a writer last took its messages, in Unix nanoseconds.
	lastWrite int64

	// The topic changer owns changes. It has the topics that have been added (true) or removed (false) since the
	// client's first request, and is nil until the first change.
	changes map[string]bool

	// These are set by the time that it opens, and never change after that.
	encoder *encoder
	conn    transport.Conn
	// handoffs takes batches to the request's handler. It is nil if conn is a socket.
	handoffs chan handoff

	// token names the connection. It and the next three fields never change.
	token string
	// viewer is nil unless a viewer has opened the stream with credentials of their own.
	viewer  *auth.Viewer
	member  string
	country string

	// The registry owns these.
	subscriptions []*subscription
	feeds         []joinedFeed

	// The watchdog owns overLimitSince. It is when too much began to wait for the client, in Unix nanoseconds, or 0.
	overLimitSince int64
}

// A state is a stage in the life of a connection. It can be closed from any of the others.
//
//	joining ─▶ replaying ─▶ idle ◀─▶ busy
type state uint8

const (
	// joining: its subscriptions are not all live yet, and events pass it by.
	joining state = iota
	// replaying: it has its place in the order. Events are queued, and wait for those that it has missed.
	replaying
	// idle: it is open, and nothing is queued.
	idle
	// busy: it is open, and either waits for a writer or has one.
	busy
	closed
)

func (c *connection) isOpenLocked() bool { return c.state == idle || c.state == busy }

// idTokenLocked returns the token that ends the connection's event ids, or "" while it has no changes to find by it.
func (c *connection) idTokenLocked() string {
	if c.changes == nil {
		return ""
	}
	return c.token
}

// findSubscriptionLocked returns the index of the subscription to a topic, or -1.
func (c *connection) findSubscriptionLocked(name string) int {
	return slices.IndexFunc(c.subscriptions, func(s *subscription) bool { return s.topic.name == name })
}
