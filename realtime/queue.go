package realtime

import (
	"sync"
	"time"

	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

const (
	// roundSize is how many connections a writer takes each time that it has the lock.
	roundSize = 32
	// maxIdleCapacity is the most room for messages that a connection retains once they have been taken.
	maxIdleCapacity = 32
)

// A writeQueue holds the messages that wait for each connection, and the connections that wait for a writer. The
// frontend's lock guards it.
//
// A connection is busy from when it enters the ready list until its writer has finished, and only an idle one can
// enter. So it is in the list at most once, and never has two writers, which is what keeps its messages in order.
type writeQueue struct {
	mu *sync.Mutex
	// ready has the connections that wait for a writer, oldest first. Some may have been closed since they entered.
	ready []*connection
	// wake is what writers wait on while ready is empty.
	wake    *sync.Cond
	stopped bool
}

// A round is what one writer has taken from the queue: all that was waiting for each of a few connections. The writer
// uses its slices again for the next, so whatever outlives the round must be copied.
type round struct {
	batches []batch
	// messages has those of all the batches, one batch after the other.
	messages []*transport.Encoded
}

// A batch is one connection's part of a round.
type batch struct {
	connection *connection
	// start and end delimit its messages in those of the round.
	start int
	end   int
	// idToken is the connection's, as it was when the messages were taken.
	idToken string
	// written is set by the writer if it has finished with the connection. If not, another goroutine will.
	written bool
}

func newWriteQueue(mu *sync.Mutex) *writeQueue {
	return &writeQueue{mu: mu, wake: sync.NewCond(mu)}
}

// sendLocked queues a message, unless the connection has yet to be given its place in the order, or is closed.
func (q *writeQueue) sendLocked(c *connection, message *transport.Encoded) {
	if c.state == joining || c.state == closed {
		return
	}
	c.queued = append(c.queued, message)
	c.queuedBytes += len(message.Bytes)
	q.scheduleLocked(c)
}

// sendFirstLocked puts messages in front of those that are queued. It takes over the slice.
func (q *writeQueue) sendFirstLocked(c *connection, messages []*transport.Encoded) {
	messages = append(messages, c.queued...)
	c.queued = messages
	q.scheduleLocked(c)
}

// discardLocked drops the messages of a connection that has been closed.
func (*writeQueue) discardLocked(c *connection) { c.queued = nil }

// scheduleLocked has a connection wait for a writer, if it needs one.
func (q *writeQueue) scheduleLocked(c *connection) {
	if c.state != idle || len(c.queued) == 0 {
		return
	}
	c.state = busy
	q.ready = append(q.ready, c)
	// One writer is woken for each round that there is work for.
	if len(q.ready)%roundSize == 1 {
		q.wake.Signal()
	}
}

// release says that a connection's batch has been written, so that it can have its next writer.
func (q *writeQueue) release(c *connection) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.releaseLocked(c)
}

func (q *writeQueue) releaseLocked(c *connection) {
	if c.state == busy {
		c.state = idle
		q.scheduleLocked(c)
	}
}

// nextRound releases the connections that have been written to in a round, waits for more, and fills the round with
// those. It does both so that a round takes the lock once. It reports false once the queue has been stopped.
func (q *writeQueue) nextRound(r *round, now func() time.Time) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i := range r.batches {
		if r.batches[i].written {
			q.releaseLocked(r.batches[i].connection)
		}
	}
	r.reset()

	for len(q.ready) == 0 && !q.stopped {
		q.wake.Wait()
	}
	taken := q.ready[:min(len(q.ready), roundSize)]
	q.ready = q.ready[len(taken):]
	takenAt := now().UnixNano()
	for _, c := range taken {
		if c.state != closed {
			r.takeLocked(c, takenAt)
		}
	}
	clear(taken) // Or the list's array would keep closed connections in memory.
	if len(q.ready) > 0 {
		q.wake.Signal()
	}
	return !q.stopped
}

// stop ends the writers.
func (q *writeQueue) stop() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.stopped = true
	q.wake.Broadcast()
}

func (r *round) reset() {
	clear(r.batches)
	clear(r.messages)
	r.batches = r.batches[:0]
	r.messages = r.messages[:0]
}

// takeLocked moves all of a connection's messages into the round.
func (r *round) takeLocked(c *connection, now int64) {
	start := len(r.messages)
	r.messages = append(r.messages, c.queued...)
	r.batches = append(r.batches, batch{connection: c, start: start, end: len(r.messages), idToken: c.idTokenLocked()})

	clear(c.queued)
	c.queued = c.queued[:0]
	if cap(c.queued) > maxIdleCapacity {
		c.queued = nil
	}
	c.queuedBytes = 0
	c.lastWrite = now
}
