package latency

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

const timeout = time.Minute

// A stage is one partition of a pipeline, with its topics in memory.
type stage struct {
	processor.Processor
	make            func(processor.Start) processor.Processor
	input           []keyed.Item
	changelog       []*kgo.Record
	read, keep, end int64
	trim, reused    int64
}

func (s *stage) restart(now time.Time) {
	start := processor.Start{From: s.keep, End: int64(len(s.input)), Reused: s.reused}
	s.Processor, s.read, s.end = s.make(start), s.keep, int64(len(s.changelog))
	s.reused = 0
	for _, r := range s.changelog[s.trim:] {
		mustRead(s.Restore(r, now))
	}
}

func (s *stage) append(item keyed.Item) {
	item.Position = keyed.PositionOf(int64(len(s.input)))
	s.input = append(s.input, item)
}

func (s *stage) log(records []*kgo.Record) {
	for _, r := range records {
		s.changelog = append(s.changelog, &kgo.Record{Offset: int64(len(s.changelog)), Key: r.Key, Value: r.Value})
	}
}

// step does what the runtime does, and crashes after so many of its writes.
func (s *stage) step(now time.Time, writes int) (then []*kgo.Record) {
	for ; s.read < int64(len(s.input)); s.read++ {
		mustRead(s.Step(s.input[s.read], now))
	}
	out := s.Settle(processor.Moment{Now: now, Horizon: now, Offset: s.read, ChangelogEnd: s.end})
	s.log(out.Changes[:min(writes, len(out.Changes))])
	s.end += int64(len(out.Changes))
	if writes <= len(out.Changes) || len(out.Changes) > 0 && s.end != int64(len(s.changelog)) {
		s.restart(now)
		return nil
	}
	s.keep, s.trim = max(s.keep, out.Keep), max(s.trim, out.Trim)
	return out.Then
}

type pipeline struct {
	now       time.Time
	joins     [3]stage
	summaries stage
	sequence  int64
}

func newPipeline(capacity int) *pipeline {
	p := &pipeline{now: time.Unix(1e9, 0)}
	declared := func(flow string) bool { return flow == "declared" }
	for i := range p.joins {
		p.joins[i].make = func(start processor.Start) processor.Processor {
			start.Partition = int32(i)
			return newJoin(start, capacity, declared)
		}
		p.joins[i].restart(p.now)
	}
	p.summaries.make = func(processor.Start) processor.Processor { return newSummaries(declared) }
	p.summaries.restart(p.now)
	return p
}

func (p *pipeline) send(e event) {
	p.sequence++
	e.timeout = timeout.Microseconds()
	p.joins[e.key%3].append(keyed.Item{Origin: keyed.Origin{Source: 1, Sequence: p.sequence}, Data: string(e.append(nil))})
}

// mustRead fails a test, from wherever it is called, in which a processor can't read what another wrote.
func mustRead(err error) {
	if err != nil {
		panic(err)
	}
}

func never() int { return math.MaxInt }

func (p *pipeline) advance(d time.Duration, writes func() int) {
	p.now = p.now.Add(d)
	for i := range p.joins {
		for _, r := range p.joins[i].step(p.now, writes()) {
			items, err := keyed.Items(r)
			mustRead(err)
			for _, item := range items {
				p.summaries.append(item)
			}
		}
	}
	p.summaries.step(p.now, writes())
}

func (p *pipeline) finish(flow string) *report {
	for range 4 {
		p.advance(timeout, never)
	}
	p.summaries.restart(p.now) // The figures are those in the topic.
	return p.summaries.Processor.(*summaries).report(flow, time.Time{}, nil)
}

func TestCountsAreExactOverCrashesRepeatsAndZombies(t *testing.T) {
	testbed.Check(t, func(t *rapid.T) {
		p := newPipeline(1 << 20)
		crashes := func() int { return rapid.SampledFrom([]int{never(), never(), never(), 0, 1, 2, 3}).Draw(t, "writes") }
		var want flow.Counts
		var latencies []float64
		for round := range uint64(3) {
			// All of a round's events arrive within the timeout, in any order.
			var events []event
			for key := 1 + 100*round; key < 100*round+12; key++ {
				start := p.now.UnixMicro() - rapid.Int64Range(0, 200e6).Draw(t, "age")
				answered := false
				started := rapid.IntRange(0, 4).Draw(t, "started") > 0
				if started {
					events = append(events, event{flow: "f", key: key, time: start})
				}
				for recipient := range rapid.Uint64Range(0, 3).Draw(t, "ends") {
					took := rapid.Int64Range(-1e6, 70e6).Draw(t, "took")
					events = append(events, event{flow: "f", key: key, recipient: recipient << 32, end: true, time: start + took, dimensions: encodeDimensions(map[string]string{"r": fmt.Sprint(recipient)})})
					switch {
					case !started || took > timeout.Microseconds():
						want.Orphans++
					case took < 0:
						want.Skewed = want.Skewed + 1
						answered = true
					default:
						want.Count, want.MaxMS, answered = want.Count+1, max(want.MaxMS, float64(took)/1000), true
						latencies = append(latencies, float64(took)/1000)
					}
				}
				if started && !answered {
					want.Missing++
				}
			}
			repeats := min(rapid.IntRange(0, 3).Draw(t, "repeats"), len(events))
			want.Repeats += int64(repeats)
			for _, e := range rapid.Permutation(append(events, events[:repeats]...)).Draw(t, "order") {
				p.send(e)
				switch s := &p.joins[e.key%3]; rapid.IntRange(0, 12).Draw(t, "mishap") {
				case 0: // The shuffle copies it again.
					s.append(s.input[len(s.input)-1])
				case 1: // An earlier owner writes what it has.
					s.log(s.changelog[max(len(s.changelog)-3, 0):])
				case 2, 3, 4:
					p.advance(time.Second, crashes)
				}
			}
			p.advance(time.Second, never)
			p.advance(time.Second, never)
			p.advance(time.Second, never)
			p.advance(rapid.SampledFrom([]time.Duration{0, 2 * timeout}).Draw(t, "pause"), crashes)
		}
		got := p.finish("f")
		if got.Counts != want {
			t.Fatalf("got %+v, want %+v", got.Counts, want)
		}
		slices.Sort(latencies)
		if len(latencies) > 0 {
			if exact := latencies[int(0.9*float64(len(latencies)-1))]; math.Abs(got.P90MS-exact) > 0.01*exact {
				t.Fatalf("p90 is %v, want %v", got.P90MS, exact)
			}
		}
		for i := range p.joins {
			if n := len(p.joins[i].Processor.(*join).pairs); n > 0 {
				t.Fatalf("%d keys outlive the timeout", n)
			}
		}
	})
}

func TestAFullJoinJudgesTheOldestEarly(t *testing.T) {
	p := newPipeline(10)
	for key := range uint64(600) {
		p.send(event{flow: "f", key: key + 1, time: p.now.UnixMicro()})
		if key%15 == 0 {
			p.advance(time.Second, never)
			if n := len(p.joins[0].Processor.(*join).pairs); n > 10 {
				t.Fatalf("%d keys", n)
			}
		}
	}
	if r := p.finish("f"); r.Missing != 600 {
		t.Errorf("got %+v", r.Counts)
	}
}

func TestWhatIsOutOfBoundsIsCountedAllTheSame(t *testing.T) {
	p := newPipeline(1 << 20)
	const flows, dimensions = 3 * maxFlows, 2 * maxSeries
	for i := range flows {
		p.send(event{flow: fmt.Sprint(i), key: uint64(1 + i), time: p.now.UnixMicro()})
	}
	for i := range dimensions {
		p.send(event{flow: "declared", key: uint64(1000 + i), time: p.now.UnixMicro(), dimensions: encodeDimensions(map[string]string{"n": fmt.Sprint(i)})})
	}
	p.send(event{flow: "declared", key: 5000, time: p.now.Add(-2 * kept).UnixMicro()})
	if r := p.finish("declared"); r.Missing != dimensions || r.Late != 1 || len(r.Dimensions) > maxSeries+1 {
		t.Errorf("got %+v in %d groups", r.Counts, len(r.Dimensions))
	}
	var missing int64
	reports := p.summaries.Processor.(*summaries).reports(time.Time{})
	for _, r := range reports {
		missing += r.Missing
	}
	if missing != flows+dimensions || len(reports) > maxFlows+2 {
		t.Errorf("%d are missing in %d flows", missing, len(reports))
	}
}

// measure sends n starts and their ends, all to the first join and in the first window.
func (p *pipeline) measure(firstKey, n uint64) {
	for i := range n {
		key := 3 * (firstKey + i)
		at := time.Unix(1e9, 0).UnixMicro()
		p.send(event{flow: "f", key: key, time: at})
		p.send(event{flow: "f", key: key, time: at + 1000, end: true})
	}
}

func TestAJoinReadsWhatTakesThePlaceOfLostInput(t *testing.T) {
	p := newPipeline(1 << 20)
	p.measure(1, 20)
	p.advance(time.Second, never)
	s := &p.joins[0]
	s.reused, s.input, s.keep = int64(len(s.input)), s.input[:10], 4
	p.measure(100, 25)
	s.restart(p.now)
	if r := p.finish("f"); r.Count != 45 || r.Repeats != 0 {
		t.Errorf("got %+v", r.Counts)
	}
}

func TestDeltasCountAfterTheirChangelogHasLostItsTail(t *testing.T) {
	p := newPipeline(1 << 20)
	for i := range uint64(4) {
		p.measure(1+i, 1)
		p.advance(time.Second, never)
	}
	s := &p.joins[0]
	s.changelog = nil
	s.trim = 0
	s.restart(p.now)
	p.measure(100, 25)
	if r := p.finish("f"); r.Count != 29 {
		t.Errorf("got %+v", r.Counts)
	}
}

func TestWhatCannotBeReadIsSaid(t *testing.T) {
	undeclared := func(string) bool { return false }
	j := newJoin(processor.Start{}, 1, undeclared)
	ss := newSummaries(undeclared)
	now := time.Unix(1e9, 0)
	later := &kgo.Record{Value: []byte{checkpointFormat + 1, 0, 0, 0}}
	if err := j.Restore(later, now); !errors.Is(err, keyed.ErrLaterFormat) {
		t.Errorf("a checkpoint of a later format: got %v", err)
	}
	for name, err := range map[string]error{
		"a stray checkpoint":   j.Restore(&kgo.Record{Value: []byte("{}")}, now),
		"a damaged checkpoint": j.Restore(&kgo.Record{Value: []byte{checkpointFormat, 0, 0, 2 * commitRecord, 0}}, now),
		"an event":             j.Step(keyed.Item{Data: "?"}, now),
		"a delta":              ss.Step(keyed.Item{Data: "?"}, now),
		"an empty delta":       ss.Step(keyed.Item{Data: "{}"}, now),
		"a null tally":         ss.Step(keyed.Item{Data: `{"sequence":1,"tallies":{"":null}}`}, now),
		"a summary":            ss.Restore(&kgo.Record{Value: []byte("?")}, now),
		"an empty summary":     ss.Restore(&kgo.Record{Value: []byte("{}")}, now),
	} {
		if err == nil || errors.Is(err, keyed.ErrLaterFormat) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
