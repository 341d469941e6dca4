package realtime

import (
	"context"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// Slow clients.
//
// A client that reads more slowly than its events come must not delay the others, nor take all the memory. The first is
// the writers' concern: they never wait for a client, so what it has not taken gathers in its own queue. That costs a
// pointer for each message, but keeps the messages in memory.
//
// The watchdog bounds that. Twice a second it compares the bytes in each queue with the limit, --client-buffer:
//
//	within the limit                       the connection is healthy, whatever it was before
//	over it, for less than burstTime       it is left alone
//	over it at each check for burstTime    it is closed as slow
//	over burstFactor times the limit       it is closed as slow at once
//
// To close a connection as soon as a message takes its queue over the limit is tempting, and would be a tighter bound.
// But a frame from a dispatcher can be larger than the limit, and all of it is queued before any writer gets the lock.
// That would drop every subscriber, however fast.
//
// To drop messages and leave the connection open is tempting too. But the next id would then tell the client that it
// has all before it. A closed connection has only lost its tail, so its client reconnects from its last id, and gets
// either the rest or a reset.
//
// A client may also stop reading while little is published. Its queue then stays within the limit, and on a socket it
// is the timeout of the write that ends it.

const (
	checkEvery = 500 * time.Millisecond
	// keepAliveAfter is well inside the 30 s after which the strictest proxies give up on a quiet stream.
	keepAliveAfter = 10 * time.Second
	burstTime      = 2 * time.Second
	burstFactor    = 16
)

// The watchdog checks every connection at intervals. It sends keep-alives on quiet ones, and closes those whose client
// is slow, whose viewer's credentials have expired, or whose client has left.
type watchdog struct {
	mu          *sync.Mutex
	clientBytes int
	order       *order
	registry    *registry
	queue       *writeQueue
	now         func() time.Time

	// Only the watchdog's goroutine uses these. sockets are the ones to be polled, and owners has the connection of
	// each. They are fields so that each check uses their memory again.
	sockets []*transport.Socket
	owners  []*connection
	poller  transport.Poller
}

func (w *watchdog) run(ctx context.Context) {
	ticks := time.Tick(checkEvery)
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		w.checkAll()
		w.closeHungUp()
	}
}

// checkAll checks each connection, and lists the sockets of those that stay open.
func (w *watchdog) checkAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	// A keep-alive has an id. Without one, a client whose topics are quiet would seem to have been away for long.
	keepAlive := broadcast{message: transport.Message{Kind: transport.KeepAlive, ID: w.order.place}}
	now := w.now().UnixNano()
	for c := range w.registry.allLocked() {
		w.checkLocked(c, now, &keepAlive)
		if c.isOpenLocked() && c.conn.IsSocket() {
			w.sockets = append(w.sockets, &c.conn.Socket)
			w.owners = append(w.owners, c)
		}
	}
}

func (w *watchdog) checkLocked(c *connection, now int64, keepAlive *broadcast) {
	expired := c.viewer != nil && !time.Unix(0, now).Before(c.viewer.Expires)
	quiet := c.state == idle && time.Duration(now-c.lastWrite) >= keepAliveAfter
	switch {
	case expired:
		w.registry.closeLocked(c, reasonExpired)
	case quiet:
		w.queue.sendLocked(c, keepAlive.encodedBy(c.encoder))
	case c.queuedBytes <= w.clientBytes:
		c.overLimitSince = 0
	case c.queuedBytes > burstFactor*w.clientBytes:
		w.registry.closeLocked(c, reasonSlow)
	case c.overLimitSince == 0:
		c.overLimitSince = now
	case time.Duration(now-c.overLimitSince) >= burstTime:
		w.registry.closeLocked(c, reasonSlow)
	}
}

// closeHungUp polls the listed sockets, without the lock, and closes the connections whose clients have left. A
// response needs no polling, since net/http ends its request's context.
func (w *watchdog) closeHungUp() {
	var left []*connection
	for _, i := range w.poller.HungUp(w.sockets) {
		left = append(left, w.owners[i])
	}
	if len(left) > 0 {
		w.registry.closeEach(left, reasonLeft)
	}
	clear(w.sockets)
	clear(w.owners)
	w.sockets = w.sockets[:0]
	w.owners = w.owners[:0]
}
