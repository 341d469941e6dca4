package processor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// newShuffle returns a shuffle that makes two items of each record, all for one key. It refuses the record "bad".
func (c *testCluster) newShuffle(node Environment) *Shuffle {
	c.t.Helper()
	sink, err := keyed.NewWriter(c.ctx, c.kafka, inputTopic)
	c.must(err)
	c.t.Cleanup(sink.Close)
	translate := func(in *Input) error {
		if string(in.Value) == "bad" {
			return errors.New("it is bad")
		}
		in.Emit("key", in.Value)
		in.Emit("key", fmt.Appendf(nil, "%s'", in.Value))
		return nil
	}
	return &Shuffle{Env: node, Group: shuffleGroup, Sink: sink, Translate: translate}
}

func (c *testCluster) awaitShuffled() {
	c.t.Helper()
	ends, err := c.kafka.AwaitEnds(c.ctx, sourceTopic)
	c.must(err)
	c.must(c.kafka.AwaitRead(c.ctx, shuffleGroup, sourceTopic, ends))
}

// shuffled returns how many items the keyed topic has, and in sorted order those that are not told to be repeats.
func (c *testCluster) shuffled() (copies int, accepted []string) {
	c.t.Helper()
	marks := make(keyed.Deduplicator)
	for _, value := range c.values(inputTopic, keyed.Partition("key", partitions)) {
		items, err := keyed.Items(&kgo.Record{Value: []byte(value)})
		c.must(err)
		copies += len(items)
		for _, item := range items {
			if isNew := marks.Accept(item.Origin); isNew {
				accepted = append(accepted, item.Data)
			}
		}
	}
	slices.Sort(accepted)
	return copies, accepted
}

// A forgetfulSink loses the acknowledgement of its first write.
type forgetfulSink struct {
	Sink
	failed bool
}

func (s *forgetfulSink) Write(ctx context.Context, batch *keyed.Batch) error {
	if err := s.Sink.Write(ctx, batch); err != nil || s.failed {
		return err
	}
	s.failed = true
	return errors.New("the acknowledgement is lost")
}

func TestWhatAShuffleCopiesAgainIsToldFromWhatIsNew(t *testing.T) {
	c := newTestCluster(t)
	// All partitions have the same offsets and the same timestamp, and two of the records are equal.
	var records []*kgo.Record
	for i, value := range []string{"a", "b", "c", "d", "d", "e"} {
		records = append(records, &kgo.Record{
			Topic:     sourceTopic,
			Partition: int32(i % partitions),
			Timestamp: c.clock.Now(),
			Value:     []byte(value),
		})
	}
	c.must(c.producer.ProduceSync(c.ctx, records...).FirstErr())
	want := []string{"a", "a'", "b", "b'", "c", "c'", "d", "d", "d'", "d'", "e", "e'"}

	first := c.newShuffle(c.node("first"))
	first.Sink = &forgetfulSink{Sink: first.Sink}
	stop := c.start(func(ctx context.Context) error { return first.Run(ctx, sourceTopic) })
	c.awaitShuffled()
	stop()
	copiesBefore, accepted := c.shuffled()
	if copiesBefore <= len(want) {
		t.Fatalf("there are %d items, so the write that failed was not made again", copiesBefore)
	}
	c.expect("after a failed write", accepted, want...)

	// Another node takes over later, from before a commit that never landed.
	c.commit(shuffleGroup, sourceTopic, 1, 0)
	c.clock.advance(time.Hour)
	second := c.newShuffle(c.node("second"))
	c.start(func(ctx context.Context) error { return second.Run(ctx, sourceTopic) })
	c.awaitShuffled()
	copies, accepted := c.shuffled()
	if copies != copiesBefore+4 {
		t.Fatalf("there are %d items, want %d", copies, copiesBefore+4)
	}
	c.expect("after a takeover", accepted, want...)
}

func TestTheRecordsOfASourceThatIsCreatedAnewAreNoRepeats(t *testing.T) {
	c := newTestCluster(t)
	// With one timestamp for all, only the topic's id tells the new record from the old.
	copyOne := func(value string) {
		shuffle := c.newShuffle(c.node(value))
		stop := c.start(func(ctx context.Context) error { return shuffle.Run(ctx, sourceTopic) })
		defer stop()
		c.must(kafka.Retry(c.ctx, func() error {
			record := &kgo.Record{Topic: sourceTopic, Timestamp: c.clock.Now(), Value: []byte(value)}
			return c.producer.ProduceSync(c.ctx, record).FirstErr()
		}))
		c.awaitShuffled()
	}
	copyOne("old")
	c.recreate(sourceTopic)
	copyOne("new")
	_, accepted := c.shuffled()
	c.expect("accepted", accepted, "new", "new'", "old", "old'")
}

func TestARecordThatAShuffleRefusesIsADeadLetterAndStopsNothing(t *testing.T) {
	c := newTestCluster(t)
	c.write(sourceTopic, 0, "a", "bad", "b")
	shuffle := c.newShuffle(c.node("a"))
	c.start(func(ctx context.Context) error { return shuffle.Run(ctx, sourceTopic) })
	c.awaitShuffled()
	_, accepted := c.shuffled()
	c.expect("accepted", accepted, "a", "a'", "b", "b'")
	c.expect("dead letters", c.values(kafka.DeadLetters, 0), "bad")
}

func TestAnArrivalIsTheTimestampOnlyIfThatIsPossible(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	var clock arrivalClock
	clock.add(endsSnapshot{asked: at(1000), answered: at(1001), ends: kafka.Offsets{0: 1}})
	clock.add(endsSnapshot{asked: at(1010), answered: at(1011), ends: kafka.Offsets{0: 2}})
	const now = 1020
	for name, tc := range map[string]struct{ offset, stamped, want int64 }{
		"a true timestamp":                  {offset: 1, stamped: 1005, want: 1005},
		"a producer that lingers":           {offset: 1, stamped: 999, want: 999},
		"a clock that is behind":            {offset: 1, stamped: 500, want: 1011},
		"a clock that is ahead":             {offset: 1, stamped: 5000, want: 1011},
		"no timestamp":                      {offset: 0, stamped: 0, want: 1001},
		"an old record":                     {offset: 0, stamped: 500, want: 500},
		"an old record, stamped far ahead":  {offset: 0, stamped: 5000, want: 0},
		"a record since the last snapshot":  {offset: 2, stamped: 1015, want: 1015},
		"the same, with a clock that lags":  {offset: 2, stamped: 500, want: now},
		"the same, with a clock that leads": {offset: 2, stamped: 5000, want: now},
	} {
		record := &kgo.Record{Offset: tc.offset, Timestamp: at(tc.stamped)}
		if got := clock.arrivalOf(record, at(now)).Unix(); got != tc.want {
			t.Errorf("%s: got %d, want %d", name, got, tc.want)
		}
	}
}
