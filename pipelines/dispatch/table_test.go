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

// A testPartition is the items of a partition, one at each offset, and their table. Each write takes a second.
type testPartition struct {
	t          *testing.T
	table      *table
	now        time.Time
	items      []keyed.Item
	resumeFrom int64
	// reused is the offset at which the partition ended before it last lost its tail.
	reused int64
}

func newTestPartition(t *testing.T) *testPartition {
	p := &testPartition{t: t, now: time.Unix(1e9, 0)}
	p.restart()
	return p
}

// restart replaces the table with one that is restored as after a crash.
func (p *testPartition) restart() {
	start := processor.Start{From: p.resumeFrom, End: int64(len(p.items)), Reused: p.reused}
	p.table = newTable(start, tableConfig{
		retention:    time.Minute,
		historyBytes: 1 << 20,
		onDispatch:   func(*liveproto.Event) {},
		onFeedLease:  func() {},
	})
	for _, item := range p.items[p.resumeFrom:] {
		p.process(item)
	}
	p.advance(0)
}

func (p *testPartition) process(item keyed.Item) {
	if err := p.table.Process(item, p.now); err != nil {
		p.t.Fatal(err)
	}
}

func (p *testPartition) advance(by time.Duration) {
	p.now = p.now.Add(by)
	output := p.table.Punctuate(processor.Moment{Now: p.now, Offset: int64(len(p.items))})
	p.resumeFrom = max(p.resumeFrom, output.ResumeFrom)
}

func (p *testPartition) write(origin keyed.Origin, data []byte) {
	item := keyed.Item{Position: keyed.PositionOf(int64(len(p.items))), Origin: origin, Data: string(data)}
	p.items = append(p.items, item)
	p.process(item)
	p.advance(time.Second)
}

func (p *testPartition) renew(frontend string, topics ...string) {
	for _, lease := range []liveproto.Lease{
		{Frontend: frontend, Action: liveproto.Begin},
		{Frontend: frontend, Action: liveproto.Add, Topics: topics},
		{Frontend: frontend, Action: liveproto.End},
	} {
		p.write(keyed.Origin{}, lease.Append(nil))
	}
}

func (p *testPartition) publish(sequence int64, topic, data string) {
	event := liveproto.Event{Topic: topic, Data: data}
	p.write(keyed.Origin{Source: 1, Sequence: sequence}, event.Append(nil))
}

// firstFrame attaches a frontend, and returns the events that it is sent first.
func (p *testPartition) firstFrame(frontend string, from int64) []liveproto.Placed {
	p.t.Helper()
	s, err := p.table.attach(frontend, from)
	if err != nil {
		p.t.Fatal(err)
	}
	frame, _ := p.table.take(frontend, s)
	return frame.Events
}

func expectData(t *testing.T, events []liveproto.Placed, want ...string) {
	t.Helper()
	var got []string
	for _, placed := range events {
		event, _ := liveproto.ReadEvent(placed.Item)
		got = append(got, event.Data)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheTableSurvivesItsDispatcherAndDropsRepeats(t *testing.T) {
	p := newTestPartition(t)
	p.renew("f", "old", "a")
	p.renew("f", "a")
	expectData(t, p.firstFrame("f", p.table.position))
	p.advance(time.Hour) // Kafka takes no renewals, but the frontend is listening.
	from := p.table.position
	p.publish(1, "a", "first")
	p.publish(2, "old", "unwanted")
	p.restart()
	p.publish(1, "a", "first")
	p.publish(3, "a", "second")
	expectData(t, p.firstFrame("f", from), "first", "second")
}

func TestADeadFrontendIsForgottenAndOldEventsAreGone(t *testing.T) {
	p := newTestPartition(t)
	p.renew("dead", "a")
	from := p.table.position
	p.publish(1, "a", "old")
	p.advance(leaseTerm - 10*time.Second)
	if len(p.table.subscriptions.byTopic) != 1 {
		t.Error("the lease ended early")
	}

	later := p.table.position
	p.publish(2, "a", "new")
	p.advance(10 * time.Second)
	if topics := len(p.table.subscriptions.byTopic); topics != 0 {
		t.Errorf("%d topics are left", topics)
	}
	if _, err := p.table.attach("dead", later); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("the frontend got %v", err)
	}
	_, err := p.table.missed(&liveproto.Request{Topics: []string{"a"}, From: from})
	if !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("a client got %v", err)
	}
	for range 2 {
		events, _ := p.table.missed(&liveproto.Request{Topics: []string{"a"}, From: later})
		expectData(t, events, "new")
		p.restart()
	}
}

func TestPositionsFromBeforeALossAreNotBelieved(t *testing.T) {
	p := newTestPartition(t)
	p.renew("f", "a")
	p.publish(1, "a", "lost")
	stale := p.table.position
	p.reused = int64(len(p.items))
	p.items = p.items[:len(p.items)-1]
	p.restart()
	if _, err := p.table.attach("f", stale); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("beyond the end: got %v", err)
	}
	p.publish(2, "a", "in its place")
	p.publish(3, "a", "after it")
	if _, err := p.table.attach("f", stale); !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("once the log has grown back: got %v", err)
	}
	_, err := p.table.missed(&liveproto.Request{Topics: []string{"a"}, From: stale})
	if !errors.Is(err, liveproto.ErrGone) {
		t.Errorf("a client's id: got %v", err)
	}

	p.renew("f", "a")
	afresh := p.table.position
	p.publish(4, "a", "new")
	expectData(t, p.firstFrame("f", afresh), "new")
}
