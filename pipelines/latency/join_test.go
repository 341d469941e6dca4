package latency

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

func TestAFullJoinExpiresTheOldestKeysEarly(t *testing.T) {
	const capacity = 10
	p := newPipeline(t, capacity)
	for key := range uint64(600) {
		p.send(event{flow: "f", key: key + 1, time: p.now.UnixMicro()})
		if key%15 != 0 {
			continue
		}
		p.advance(time.Second)
		if n := len(p.joins[0].Processor().keys); n > capacity {
			t.Fatalf("the join has %d keys", n)
		}
	}
	if got := p.finish("f"); got.Missing != 600 {
		t.Errorf("got %+v", got.Counts)
	}
}

func TestWhatIsOutOfBoundsIsCountedAllTheSame(t *testing.T) {
	const flows, series = 3 * maxFlows, 2 * maxSeries
	p := newPipeline(t, ampleCapacity)
	now := p.now.UnixMicro()
	for i := range flows {
		p.send(event{flow: fmt.Sprint(i), key: uint64(1 + i), time: now})
	}
	for i := range series {
		dimensions := encodeDimensions(map[string]string{"n": fmt.Sprint(i)})
		p.send(event{flow: "declared", key: uint64(1000 + i), time: now, dimensions: dimensions})
	}
	p.send(event{flow: "declared", key: 5000, time: p.now.Add(-2 * retention).UnixMicro()})

	got := p.finish("declared")
	if got.Missing != series || got.Late != 1 || len(got.Dimensions) > maxSeries+1 {
		t.Errorf("got %+v in %d groups", got.Counts, len(got.Dimensions))
	}
	var missing int64
	reports := p.summaries.Processor().reports(time.Time{})
	for _, r := range reports {
		missing += r.Missing
	}
	if missing != flows+series || len(reports) > maxFlows+2 {
		t.Errorf("%d are missing in %d flows", missing, len(reports))
	}
}

func TestAJoinReadsWhatTakesThePlaceOfLostInput(t *testing.T) {
	p := newPipeline(t, ampleCapacity)
	p.measure(1, 20)
	p.advance(time.Second)
	p.broker.LoseTail(kafka.TrackingByKey, 0, 10)
	p.measure(100, 25)
	p.joins[0].Restart()
	if got := p.finish("f"); got.Count != 45 || got.Repeats != 0 {
		t.Errorf("got %+v", got.Counts)
	}
}

func TestDeltasCountAfterTheirChangelogHasLostItsTail(t *testing.T) {
	p := newPipeline(t, ampleCapacity)
	for i := range uint64(4) {
		p.measure(1+i, 1)
		p.advance(time.Second)
	}
	p.broker.LoseTail(kafka.LatencyJoins, 0, 0)
	p.joins[0].Restart()
	p.measure(100, 25)
	if got := p.finish("f"); got.Count != 29 {
		t.Errorf("got %+v", got.Counts)
	}
}

func TestWhatCannotBeReadIsSaid(t *testing.T) {
	j := newJoin(joinConfig{capacity: 1, isDeclared: isDeclared}, processor.Start{})
	ss := newSummaries(isDeclared)
	now := time.Unix(1e9, 0)
	later := &kgo.Record{Value: []byte{checkpointFormat + 1, 0, 0, 0}}
	if err := j.Restore(later, now); !errors.Is(err, keyed.ErrLaterFormat) {
		t.Errorf("a checkpoint of a later format: got %v", err)
	}
	var damaged checkpointRun
	damaged.add(commitPart, []byte{0})
	for name, err := range map[string]error{
		"a stray checkpoint":   j.Restore(&kgo.Record{Value: []byte("{}")}, now),
		"a damaged checkpoint": j.Restore(damaged.records[0], now),
		"an event":             j.Process(keyed.Item{Data: "?"}, now),
		"a delta":              ss.Process(keyed.Item{Data: "?"}, now),
		"an empty delta":       ss.Process(keyed.Item{Data: "{}"}, now),
		"a null aggregate":     ss.Process(keyed.Item{Data: `{"sequence":1,"tallies":{"":null}}`}, now),
		"a summary":            ss.Restore(&kgo.Record{Value: []byte("?")}, now),
		"an empty summary":     ss.Restore(&kgo.Record{Value: []byte("{}")}, now),
	} {
		if err == nil || errors.Is(err, keyed.ErrLaterFormat) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
