package dispatch

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// leaseTerm is how long a frontend is remembered that neither writes nor listens.
const leaseTerm = 3 * liveproto.RenewEvery

// A table is the processor of one partition: which frontends have a subscriber
// for which topic, and the latest events. It is restored by reading both again.
type table struct {
	history
	// retention is how long events are kept, and budget in how many bytes.
	retention time.Duration
	budget    int
	// dispatched is told of each new event that goes to any frontend, and watched of each subscription to a live feed.
	dispatched func(*liveproto.Event)
	watched    func()

	// reused is the position up to which others may have been sent events that Kafka has since lost, or 0.
	// The table doubts their positions until it has been running for as long as events are kept.
	reused  int64
	started time.Time

	fresh, position int64
	marks           keyed.Marks
	lookback        processor.Lookback
	frontends       map[string]*frontend
	topics          map[string][]*frontend
}

type frontend struct {
	heard time.Time
	// topics has the renewal in which each was last listed.
	topics  map[string]int
	renewal int
	// begun is the offset at which the latest renewal began, and whole that of the latest that has ended, or -1.
	begun, whole int64
	stream       *stream
}

// A stream is what waits to be sent to one frontend.
type stream struct {
	events []liveproto.Placed
	bytes  int
	due    bool
	wake   chan struct{}
}

func newTable(start processor.Start, retention time.Duration, budget int) *table {
	return &table{
		history:    newHistory(keyed.PositionOf(start.From)),
		retention:  retention,
		budget:     budget,
		dispatched: func(*liveproto.Event) {},
		watched:    func() {},
		fresh:      keyed.PositionOf(start.End),
		marks:      make(keyed.Marks),
		lookback:   processor.Lookback{Span: retention},
		reused:     keyed.PositionOf(start.Reused),
		frontends:  make(map[string]*frontend),
		topics:     make(map[string][]*frontend),
	}
}

func (*table) Restore(*kgo.Record, time.Time) error { return nil }

func (t *table) Step(item keyed.Item, now time.Time) error {
	if !t.marks.Fresh(item.Origin) {
		return nil
	}
	if e, ok := liveproto.ReadEvent(item.Data); ok {
		placed := liveproto.Placed{Position: item.Position, Item: item.Data}
		listeners := t.topics[e.Topic]
		t.add(placed, e.Topic, now)
		for _, f := range listeners {
			f.send(placed)
		}
		if len(listeners) > 0 && item.Position >= t.fresh {
			t.dispatched(&e)
		}
	} else if lease, ok := liveproto.ReadLease(item.Data); ok {
		t.apply(lease, keyed.OffsetOf(item.Position), now)
	} else {
		return errors.New("an item is neither an event nor a lease")
	}
	return nil
}

func (f *frontend) send(e liveproto.Placed) {
	if s := f.stream; s != nil {
		s.events, s.bytes, s.due = append(s.events, e), s.bytes+len(e.Item), true
		if s.bytes > liveproto.MaxFrameBytes {
			f.stream = nil // It comes back for the rest when it can.
		}
	}
}

func (t *table) apply(lease liveproto.Lease, offset int64, now time.Time) {
	f := t.frontends[lease.Frontend]
	if f == nil {
		f = &frontend{topics: make(map[string]int), begun: -1, whole: -1}
		t.frontends[strings.Clone(lease.Frontend)] = f
	}
	f.heard = now
	if f.stream != nil {
		f.stream.due = true // Its clients wait to hear that their subscriptions are live.
	}
	switch lease.Action {
	case liveproto.Add:
		for _, topic := range lease.Topics {
			t.subscribe(f, strings.Clone(topic))
		}
	case liveproto.Remove:
		for _, topic := range lease.Topics {
			t.unsubscribe(f, topic)
		}
	case liveproto.Begin:
		f.renewal = f.renewal + 1
		f.begun = offset
	default:
		f.whole = f.begun
		for topic, renewal := range f.topics {
			if renewal != f.renewal {
				t.unsubscribe(f, topic)
			}
		}
	}
}

func (t *table) subscribe(f *frontend, topic string) {
	if _, known := f.topics[topic]; !known {
		t.topics[topic] = append(t.topics[topic], f)
	}
	f.topics[topic] = f.renewal
	if strings.HasPrefix(topic, liveproto.RelationsPrefix) {
		t.watched()
	}
}

func (t *table) unsubscribe(f *frontend, topic string) {
	delete(f.topics, topic)
	if rest := slices.DeleteFunc(t.topics[topic], func(other *frontend) bool { return other == f }); len(rest) == 0 {
		delete(t.topics, topic)
	} else {
		t.topics[strings.Clone(topic)] = rest
	}
}

func (t *table) Settle(m processor.Moment) processor.Output {
	t.position = keyed.PositionOf(m.Offset)
	if t.started.IsZero() {
		t.started = m.Now
	}
	if m.Now.Sub(t.started) > t.retention {
		t.reused = 0
	}
	t.evict(m.Now.Add(-t.retention), t.budget)
	keep := t.lookback.Offset(m)
	for name, f := range t.frontends {
		switch s := f.stream; {
		case s != nil:
			f.heard = m.Now
			if s.due {
				select {
				case s.wake <- struct{}{}:
				default:
				}
			}
		case m.Now.Sub(f.heard) > leaseTerm:
			for topic := range f.topics {
				t.unsubscribe(f, topic)
			}
			delete(t.frontends, name)
		}
		keep = min(keep, max(f.whole, 0)) // A successor needs one whole list of each frontend's topics.
	}
	return processor.Output{Keep: keep}
}

// errNotYet reports a position that the table has yet to reach.
var errNotYet = errors.New("this node has not got that far in the partition")

// missed returns the events that a client has missed.
func (t *table) missed(r *liveproto.Request) ([]liveproto.Placed, error) {
	switch {
	case t.position < r.To:
		return nil, errNotYet
	case t.reused > 0 && r.Since == 0 && r.From <= t.reused:
		return nil, liveproto.ErrGone
	}
	return t.replay(r)
}

// attach starts a frontend's stream at a position.
func (t *table) attach(name string, from int64) (*stream, error) {
	f := t.frontends[name]
	// After a loss, a frontend's position may be that of other events. Told that they are gone, it resets
	// its clients, lists its topics again and asks from there, so a new list shows that it can be believed.
	if t.reused > 0 && (f == nil || f.whole < keyed.OffsetOf(t.fresh)) {
		return nil, liveproto.ErrGone
	}
	if t.position < from {
		return nil, errNotYet
	}
	if f == nil || f.whole < 0 || from < t.floor {
		return nil, liveproto.ErrGone
	}
	s := &stream{due: true, wake: make(chan struct{}, 1)}
	f.stream = s
	for _, e := range t.from(from) {
		if _, wanted := f.topics[e.topic]; wanted {
			f.send(e.Placed)
		}
	}
	if f.stream == nil {
		return nil, liveproto.ErrGone
	}
	return s, nil
}

// take returns what a stream has waiting, unless it has been ended.
func (t *table) take(name string, s *stream) (_ liveproto.Frame, ok bool) {
	if f := t.frontends[name]; f == nil || f.stream != s {
		return liveproto.Frame{}, false
	}
	frame := liveproto.Frame{Position: t.position, Events: s.events}
	s.events = nil
	s.bytes = 0
	s.due = false
	return frame, true
}

func (t *table) detach(name string, s *stream) {
	if f := t.frontends[name]; f != nil && f.stream == s {
		f.stream = nil
	}
}
