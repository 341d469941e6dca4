package realtime

import (
	"context"
	"errors"
	"iter"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

var (
	errDraining       = errors.New("this frontend is stopping")
	errFull           = errors.New("this frontend has all the connections that it takes")
	errTooManyStreams = api.NewProblem(http.StatusTooManyRequests,
		"a viewer may hold %d streams on one frontend", maxPerViewer)
)

// A closeReason says why a connection has ended. It is the label of a metric.
type closeReason string

const (
	reasonLeft    closeReason = "left"
	reasonSlow    closeReason = "slow"
	reasonExpired closeReason = "expired"
	reasonFailed  closeReason = "failed"
	reasonDrained closeReason = "drained"
)

// The registry owns the connections and their subscriptions. It admits, opens and closes them, and nothing else does.
//
// A connection is in the registry from its admission until it is closed. Closing undoes all that it was given, in one
// step, so any part may close any connection at any time, and more than once.
type registry struct {
	mu             *sync.Mutex
	maxConnections int
	order          *order
	topics         *topicTable
	feeds          *liveFeeds
	changes        *changeLog
	queue          *writeQueue
	heartbeats     *heartbeats
	closed         *prometheus.CounterVec

	// draining is set once no more connections are admitted. It needs no lock.
	draining atomic.Bool

	// The frontend's lock guards these. perViewer counts connections, by the member of their viewer.
	byToken   map[string]*connection
	perViewer map[string]int
}

func (r *registry) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.byToken)
}

// allLocked yields every connection. The caller may close them as it goes.
func (r *registry) allLocked() iter.Seq[*connection] { return maps.Values(r.byToken) }

// findOpenLocked returns the open connection that has a token, or nil.
func (r *registry) findOpenLocked(token string) *connection {
	c := r.byToken[token]
	if c == nil || !c.isOpenLocked() {
		return nil
	}
	return c
}

// admit registers a new connection and subscribes it to its topics, if there is room for it.
func (r *registry) admit(c *connection, topics []string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.draining.Load():
		return errDraining
	case len(r.byToken) >= r.maxConnections:
		return errFull
	case c.viewer != nil && r.perViewer[c.member] >= maxPerViewer:
		return errTooManyStreams
	}

	r.byToken[c.token] = c
	if c.viewer != nil {
		r.perViewer[c.member]++
	}
	for _, name := range topics {
		r.subscribeLocked(c, name)
	}
	if c.changes != nil {
		r.changes.saveLocked(c) // They were an earlier connection's, and must now be found by this one's token.
	}
	return nil
}

// subscribeLocked adds a topic to a connection, along with the live feed that the topic may stand for.
func (r *registry) subscribeLocked(c *connection, name string) {
	s := &subscription{connection: c}
	r.topics.subscribeLocked(name, s)
	c.subscriptions = append(c.subscriptions, s)
	if isFeedTopic(name) {
		c.feeds = append(c.feeds, r.feeds.joinLocked(c, s.topic.name))
	}
}

// unsubscribeLocked undoes subscribeLocked, for the connection's subscription with the given index.
func (r *registry) unsubscribeLocked(c *connection, index int) {
	s := c.subscriptions[index]
	r.topics.unsubscribeLocked(s)
	c.subscriptions = slices.Delete(c.subscriptions, index, index+1)

	i := slices.IndexFunc(c.feeds, func(joined joinedFeed) bool { return joined.feed.topic == s.topic.name })
	if i >= 0 {
		c.feeds[i].feed.leaveLocked(c)
		c.feeds = slices.Delete(c.feeds, i, i+1)
	}
}

// awaitLive returns once the dispatchers know of all of a connection's topics, and Kafka has its changes to them.
func (r *registry) awaitLive(ctx context.Context, c *connection) error {
	r.mu.Lock()
	feeds := slices.Clone(c.feeds)
	version := r.changes.versionOfLocked(c)
	r.mu.Unlock()

	for _, joined := range feeds {
		if err := joined.firstRefresh.await(ctx); err != nil {
			return err
		}
	}
	return r.order.await(ctx, func() bool {
		return r.changes.isSavedLocked(version) && r.order.startedLocked() && r.allLiveLocked(c)
	})
}

func (r *registry) allLiveLocked(c *connection) bool {
	for _, s := range c.subscriptions {
		if !r.order.isLiveLocked(s.topic) {
			return false
		}
	}
	return true
}

// startQueueingLocked has a joining connection's events queued from the present place on.
func (*registry) startQueueingLocked(c *connection) {
	if c.state == joining {
		c.state = replaying
	}
}

// open lets a connection's messages flow: first the greeting, and then those that have been queued meanwhile.
func (r *registry) open(c *connection, conn transport.Conn, greeting []*transport.Encoded) {
	r.mu.Lock()
	defer r.mu.Unlock()
	c.conn = conn
	if c.state == closed {
		go c.conn.Close()
		return
	}
	if !conn.IsSocket() {
		c.handoffs = make(chan handoff, 1)
	}
	c.state = idle
	r.heartbeats.connected(c.member)
	r.queue.sendFirstLocked(c, greeting)
}

func (r *registry) close(c *connection, reason closeReason) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeLocked(c, reason)
}

// closeLocked ends a connection. The reason is counted only if the connection was open.
func (r *registry) closeLocked(c *connection, reason closeReason) {
	if c.state == closed {
		return
	}
	wasOpen := c.isOpenLocked()
	c.state = closed
	r.queue.discardLocked(c)
	for len(c.subscriptions) > 0 {
		r.unsubscribeLocked(c, len(c.subscriptions)-1)
	}
	r.removeLocked(c)
	if wasOpen {
		r.closed.WithLabelValues(string(reason)).Inc()
		r.heartbeats.disconnected(c.member)
		go c.conn.Close() // It may wait for a write.
	}
}

func (r *registry) removeLocked(c *connection) {
	if r.byToken[c.token] == nil {
		return // It was never admitted.
	}
	delete(r.byToken, c.token)
	if c.viewer == nil {
		return
	}
	r.perViewer[c.member]--
	if r.perViewer[c.member] == 0 {
		delete(r.perViewer, c.member)
	}
}

// A drain closes drainBatch connections every drainStep, or more if it would otherwise take over about drainTime.
const (
	drainStep  = 10 * time.Millisecond
	drainBatch = 10
	drainTime  = 20 * time.Second
)

// drain admits no more connections, and closes the present ones at a steady pace until the context ends.
func (r *registry) drain(ctx context.Context) {
	r.draining.Store(true)
	r.mu.Lock()
	connections := slices.Collect(r.allLocked())
	r.mu.Unlock()

	perStep := max(drainBatch, len(connections)/int(drainTime/drainStep))
	ticks := time.Tick(drainStep)
	for some := range slices.Chunk(connections, perStep) {
		r.closeEach(some, reasonDrained)
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

func (r *registry) closeEach(connections []*connection, reason closeReason) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range connections {
		r.closeLocked(c, reason)
	}
}

// closeAll admits no more connections, and closes the present ones at once.
func (r *registry) closeAll() {
	r.draining.Store(true)
	r.mu.Lock()
	defer r.mu.Unlock()
	for c := range r.allLocked() {
		r.closeLocked(c, reasonDrained)
	}
}
