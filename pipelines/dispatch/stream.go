package dispatch

import (
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A stream is what waits to be sent to one frontend. The table fills it, and the handler of the frontend's call takes
// from it, both under the table's lock. Only wake is used without that.
//
// A frontend has at most one stream. A stream ends when it is no longer that one: because the frontend has called
// again, or because too much is waiting. Its handler finds that out when it next takes from it. Nothing is lost by
// that, since the frontend calls again from the position that it has reached.
type stream struct {
	events []liveproto.Placed
	bytes  int
	// due is set if a frame should go out without waiting for the handler's next tick.
	due bool
	// wake holds a token while the handler has yet to look at a stream that is due.
	wake wakeup.Trigger
}

// send adds an event to the frontend's stream, if it has one.
func (f *frontend) send(placed liveproto.Placed) {
	s := f.stream
	if s == nil {
		return
	}
	s.events = append(s.events, placed)
	s.bytes += len(placed.Item)
	s.due = true
	if s.bytes > liveproto.MaxFrameBytes {
		f.stream = nil
	}
}

func (s *stream) wakeIfDue() {
	if !s.due {
		return
	}
	s.wake.Fire()
}

// attach starts a frontend's stream, with the events from a position on.
func (t *table) attach(name string, from int64) (*stream, error) {
	f := t.subscriptions.frontends[name]
	if t.doubtedUntil > 0 {
		renewedSinceLoss := f != nil && f.completeRenewal >= keyed.OffsetOf(t.restoredUntil)
		if !renewedSinceLoss {
			return nil, liveproto.ErrGone
		}
	}
	if t.position < from {
		return nil, errNotYet
	}
	if f == nil || f.completeRenewal == noOffset || from < t.history.floor {
		return nil, liveproto.ErrGone
	}

	s := &stream{due: true, wake: wakeup.NewTrigger()}
	f.stream = s
	for _, stored := range t.history.from(from) {
		if f.wants(stored.topic) {
			f.send(stored.placed)
		}
	}
	if f.stream == nil {
		return nil, liveproto.ErrGone // It has missed more than a frame holds.
	}
	return s, nil
}

// take returns what a stream has waiting. It reports false if the stream has ended.
func (t *table) take(name string, s *stream) (_ liveproto.Frame, ok bool) {
	if !t.isAttached(name, s) {
		return liveproto.Frame{}, false
	}
	frame := liveproto.Frame{Position: t.position, Events: s.events}
	s.events = nil
	s.bytes = 0
	s.due = false
	return frame, true
}

// detach ends a stream, unless it has ended already.
func (t *table) detach(name string, s *stream) {
	if t.isAttached(name, s) {
		t.subscriptions.frontends[name].stream = nil
	}
}

func (t *table) isAttached(name string, s *stream) bool {
	f := t.subscriptions.frontends[name]
	return f != nil && f.stream == s
}
