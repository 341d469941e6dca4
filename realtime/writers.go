package realtime

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/tracking"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// Writing.
//
// A goroutine and a buffer for each connection would be most of a frontend's memory, and an event with many subscribers
// would wake them all at once. So there is one writer for each processor, and each serves any connection.
//
// A write costs several microseconds whatever its size, so a writer gives a connection all that is waiting for it in
// one call. There is no timer that gathers messages. A lone event goes out at once, and under load more of them gather
// while a connection waits for its turn.
//
// No client may hold a writer up. A batch therefore takes one of three ways:
//
//   - A socket that has room takes it at once. This is the usual way, and allocates nothing.
//   - A socket that is full takes a part. A new goroutine waits to write the rest, and the writer goes on.
//   - A response, under TLS or HTTP/2, may be written only by its request's handler. The writer hands the batch over.
//
// The connection stays busy until the batch has been written, whoever writes it. Later messages wait in its queue
// meanwhile, where the watchdog measures them.
//
// A writer does wait briefly for the handlers of one round before it takes the next. To wake them all and go on is
// tempting. But then each step of the next event's way here would queue for a processor behind thousands of goroutines.

const (
	// handoffTimeout is how long a writer waits for the handlers of a round. A client that has stopped reading costs
	// that once, since it gets no other batch until it reads again.
	handoffTimeout = 5 * time.Millisecond
	// maxBufferBytes is the largest buffer that a writer retains.
	maxBufferBytes = 1 << 20
)

// The writers take batches from the write queue to the clients. Their fields never change. Each goroutine has its own
// round and buffer, and holds the lock only inside the queue's and the registry's methods.
type writers struct {
	queue    *writeQueue
	registry *registry
	tracker  *tracking.Tracker
	now      func() time.Time
	messages *atomic.Int64
}

// A handoff is a batch that a writer leaves to a connection's handler.
type handoff struct {
	messages []*transport.Encoded
	idToken  string
	// done has room for the whole round, so a handler that is too late for the writer does not block on it.
	done chan<- struct{}
}

// run is one writer. It returns once the queue has been stopped.
func (w *writers) run() {
	var r round
	buffer := transport.NewBuffer()
	for w.queue.nextRound(&r, w.now) {
		w.writeRound(&r, buffer)
	}
}

func (w *writers) writeRound(r *round, buffer *transport.Buffer) {
	var done chan struct{}
	handedOff := 0
	for i := range r.batches {
		b := &r.batches[i]
		messages := r.messages[b.start:b.end]
		if b.connection.conn.IsSocket() {
			b.written = w.writeToSocket(b, messages, buffer)
			continue
		}
		if done == nil {
			done = make(chan struct{}, roundSize)
		}
		// This does not block. The channel has room for one batch, and a connection has one at a time.
		b.connection.handoffs <- handoff{messages: slices.Clone(messages), idToken: b.idToken, done: done}
		handedOff++
	}
	if handedOff > 0 {
		awaitHandoffs(done, handedOff)
	}
	w.messages.Add(int64(len(r.messages)))
}

func awaitHandoffs(done <-chan struct{}, count int) {
	timeout := time.NewTimer(handoffTimeout)
	defer timeout.Stop()
	for range count {
		select {
		case <-done:
		case <-timeout.C:
			return
		}
	}
}

// writeToSocket reports whether the socket has taken the whole batch at once. If not, it has either closed the
// connection or started a goroutine that writes the rest.
func (w *writers) writeToSocket(b *batch, messages []*transport.Encoded, buffer *transport.Buffer) bool {
	c := b.connection
	if cap(buffer.Bytes) > maxBufferBytes {
		buffer.Bytes = nil
	}
	buffer.Bytes = c.encoder.protocol.AppendBatch(buffer.Bytes[:0], messages, b.idToken)
	written, err := c.conn.Socket.TryWrite(buffer)
	if err != nil {
		w.registry.close(c, reasonLeft)
		return false
	}
	if written < len(buffer.Bytes) {
		go w.writeRest(c, slices.Clone(messages), slices.Clone(buffer.Bytes[written:]))
		return false
	}
	w.track(c, messages)
	return true
}

// writeRest waits for a full socket to take the end of a batch.
func (w *writers) writeRest(c *connection, messages []*transport.Encoded, rest []byte) {
	err := c.conn.Socket.Write(rest)
	w.finish(c, messages, err)
}

// serveResponse is what the handler of a request does if its connection is a response. It writes the batches that it
// is handed, and returns once the connection has ended.
func (w *writers) serveResponse(c *connection, response *transport.Response) {
	for {
		select {
		case <-response.Done():
			w.registry.close(c, reasonLeft)
			return
		case h := <-c.handoffs:
			err := response.Write(c.encoder.protocol.AppendBatch(nil, h.messages, h.idToken))
			w.finish(c, h.messages, err)
			h.done <- struct{}{}
		}
	}
}

// finish ends a write that was done outside a round.
func (w *writers) finish(c *connection, messages []*transport.Encoded, err error) {
	if err != nil {
		w.registry.close(c, reasonLeft)
		return
	}
	w.track(c, messages)
	w.queue.release(c)
}

// track reports that the sampled ones among some messages have been written.
func (w *writers) track(c *connection, messages []*transport.Encoded) {
	for _, message := range messages {
		if message.Key != 0 {
			w.tracker.End(message.Flow, message.Key, c.token, w.now())
		}
	}
}
