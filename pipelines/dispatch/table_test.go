package dispatch

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A log is a partition and its table, with the clock in the test's hands.
type log struct {
	*table
	now   time.Time
	items []keyed.Item
	keep  int64
	// reused is where the log ended before it last lost its tail.
	reused int64
}

func newLog() *log {
	l := &log{now: time.Unix(1e9, 0)}
	l.restart()
	return l
}

func (l *log) restart() {
	l.table = newTable(processor.Start{From: l.keep, End: int64(len(l.items)), Reused: l.reused}, time.Minute, 1<<20)
	for _, item := range l.items[l.keep:] {
		l.step(item)
	}
	l.advance(0)
}

func (l *log) step(item keyed.Item) {
	if err := l.Step(item, l.now); err != nil {
		panic(err)
	}
}

func (l *log) advance(d time.Duration) {
	l.now = l.now.Add(d)
	l.keep = max(l.keep, l.Settle(processor.Moment{Now: l.now, Offset: int64(len(l.items))}).Keep)
}

func (l *log) write(origin keyed.Origin, data []byte) {
	l.items = append(l.items, keyed.Item{Position: keyed.PositionOf(int64(len(l.items))), Origin: origin, Data: string(data)})
	l.step(l.items[len(l.items)-1])
	l.advance(time.Second)
}

func (l *log) renew(frontend string, topics ...string) {
	for _, lease := range []liveproto.Lease{{Action: liveproto.Begin}, {Topics: topics}, {Action: liveproto.End}} {
		lease.Frontend = frontend
		l.write(keyed.Origin{}, lease.Append(nil))
	}
}

func (l *log) publish(sequence int64, topic, data string) {
	l.write(keyed.Origin{Source: 1, Sequence: sequence}, (&liveproto.Event{Topic: topic, Data: data}).Append(nil))
}

func expect(t *testing.T, events []liveproto.Placed, want ...string) {
	t.Helper()
	var got []string
	for _, placed := range events {
		e, _ := liveproto.ReadEvent(placed.Item)
		got = append(got, e.Data)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheTableSurvivesItsDispatcherAndDropsRepeats(t *testing.T) {
	l := newLog()
	l.renew("f", "old", "a")
	l.renew("f", "a")
	if _, err := l.attach("f", l.position); err != nil {
		t.Fatal(err)
	}
	l.advance(time.Hour) // Kafka takes no renewals, but the frontend is listening.
	from := l.position
	l.publish(1, "a", "first")
	l.publish(2, "old", "unwanted")
	l.restart()
	l.publish(1, "a", "first")
	l.publish(3, "a", "second")
	s, err := l.attach("f", from)
	if err != nil {
		t.Fatal(err)
	}
	frame, _ := l.take("f", s)
	expect(t, frame.Events, "first", "second")
}

func TestADeadFrontendIsForgottenAndOldEventsAreGone(t *testing.T) {
	l := newLog()
	l.renew("dead", "a")
	from := l.position
	l.publish(1, "a", "old")
	l.advance(leaseTerm - 10*time.Second)
	if len(l.topics) != 1 {
		t.Error("the lease ended early")
	}
	later := l.position
	l.publish(2, "a", "new")
	l.advance(10 * time.Second)
	if _, err := l.attach("dead", later); len(l.topics) != 0 || !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("got %v, with %d topics", err, len(l.topics))
	}
	if _, err := l.replay(&liveproto.Request{Topics: []string{"a"}, From: from}); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("got %v", err)
	}
	for range 2 {
		events, _ := l.replay(&liveproto.Request{Topics: []string{"a"}, From: later})
		expect(t, events, "new")
		l.restart()
	}
}

func TestPositionsFromBeforeALossAreNotBelieved(t *testing.T) {
	l := newLog()
	l.renew("f", "a")
	l.publish(1, "a", "lost")
	stale := l.position
	l.reused = int64(len(l.items))
	l.items = l.items[:len(l.items)-1]
	l.restart()
	if _, err := l.attach("f", stale); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("beyond the end: got %v", err)
	}
	l.publish(2, "a", "in its place")
	l.publish(3, "a", "after it")
	if _, err := l.attach("f", stale); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("once the log has grown back: got %v", err)
	}
	if _, err := l.missed(&liveproto.Request{Topics: []string{"a"}, From: stale}); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("a client's id: got %v", err)
	}

	l.renew("f", "a")
	afresh := l.position
	l.publish(4, "a", "new")
	s, err := l.attach("f", afresh)
	if err != nil {
		t.Fatal(err)
	}
	frame, _ := l.take("f", s)
	expect(t, frame.Events, "new")
}
