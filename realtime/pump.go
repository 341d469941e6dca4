package realtime

import (
	"context"
	"net/http"
	"slices"
	"time"
)

// An errand is a write that a sweeper leaves to a connection's own handler, which alone may touch its response.
type errand struct {
	messages []*message
	suffix   string
	done     chan<- struct{}
}

// errands are those of one round of a sweeper, which waits for them. Were all handlers woken
// at once, each step of the next event's way here would queue behind thousands of goroutines.
type errands struct {
	done chan struct{}
	sent int
}

// errandTime is as long as a client that has stopped reading can hold up a sweeper. It gets no more until it reads again.
const errandTime = 5 * time.Millisecond

func (e *errands) send(t *turn, messages []*message) {
	if e.done == nil {
		e.done = make(chan struct{}, sweepSize)
	}
	t.wake <- errand{slices.Clone(messages), t.suffix, e.done}
	e.sent++
}

func (e *errands) await() {
	if e.sent == 0 {
		return
	}
	timeout := time.NewTimer(errandTime)
	defer timeout.Stop()
	for range e.sent {
		select {
		case <-e.done:
		case <-timeout.C:
			return
		}
	}
}

// pump is the writer of a connection that net/http still owns.
func (f *Frontend) pump(ctx context.Context, w http.ResponseWriter, c *connection) {
	out := http.NewResponseController(w)
	interrupted := make(chan struct{})
	defer context.AfterFunc(ctx, func() {
		_ = out.SetWriteDeadline(time.Now())
		close(interrupted)
	})()
	for {
		select {
		case <-ctx.Done():
			<-interrupted // The response must not be touched once its handler has returned.
			return
		case e := <-c.wake:
			f.finish(c, e.messages, func() error {
				if _, err := w.Write(appendMessages(nil, e.messages, e.suffix)); err != nil {
					return err
				}
				return out.Flush()
			})
			e.done <- struct{}{}
		}
	}
}
