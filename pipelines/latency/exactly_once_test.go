package latency

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/internal/processor/processortest"
)

// A model makes up events, and knows what they should count as.
type model struct {
	counts flow.Counts
	// latencies are in milliseconds.
	latencies []float64
}

// drawKey returns the events of one key: perhaps a start, and a few ends.
func (m *model) drawKey(t *rapid.T, key uint64, now time.Time) (events []event) {
	start := now.UnixMicro() - rapid.Int64Range(0, 200e6).Draw(t, "age")
	started := rapid.IntRange(0, 4).Draw(t, "started") > 0
	if started {
		events = append(events, event{flow: "f", key: key, time: start})
	}
	answered := false
	for recipient := range rapid.Uint64Range(0, 3).Draw(t, "ends") {
		took := rapid.Int64Range(-1e6, 70e6).Draw(t, "took")
		events = append(events, event{
			flow:       "f",
			key:        key,
			recipient:  recipient << 32,
			end:        true,
			time:       start + took,
			dimensions: fmt.Sprintf(`{"r":"%d"}`, recipient),
		})
		switch {
		case !started || took > timeout.Microseconds():
			m.counts.Orphans++
		case took < 0:
			m.counts.Skewed++
			answered = true
		default:
			ms := float64(took) / 1000
			m.counts.Count++
			m.counts.MaxMS = max(m.counts.MaxMS, ms)
			m.latencies = append(m.latencies, ms)
			answered = true
		}
	}
	if started && !answered {
		m.counts.Missing++
	}
	return events
}

// drawRound returns the events of some keys in any order, with a few that their producer has sent twice.
func (m *model) drawRound(t *rapid.T, firstKey uint64, now time.Time) []event {
	var events []event
	for i := range uint64(11) {
		events = append(events, m.drawKey(t, firstKey+i, now)...)
	}
	repeats := min(rapid.IntRange(0, 3).Draw(t, "repeats"), len(events))
	m.counts.Repeats += int64(repeats)
	return rapid.Permutation(append(events, events[:repeats]...)).Draw(t, "order")
}

func (m *model) check(t *rapid.T, got *report) {
	if got.Counts != m.counts {
		t.Fatalf("got %+v, want %+v", got.Counts, m.counts)
	}
	if len(m.latencies) == 0 {
		return
	}
	slices.Sort(m.latencies)
	exact := m.latencies[int(0.9*float64(len(m.latencies)-1))]
	if math.Abs(got.P90MS-exact) > 0.01*exact {
		t.Fatalf("p90 is %v, want %v", got.P90MS, exact)
	}
}

// interruptAfter lets a process write some records, and then calls interrupt once, in the middle of its write.
func interruptAfter(faults *processortest.Faults, records int, interrupt func() (survives bool)) {
	faults.BeforeWrite = func() bool {
		if records > 0 {
			records--
			return true
		}
		faults.BeforeWrite = nil
		return interrupt()
	}
}

// advanceWithCrashes is advance, during which any process may crash at any of its writes.
func (p *pipeline) advanceWithCrashes(t *rapid.T, d time.Duration) {
	all := []*processortest.Faults{&p.summaries.Faults}
	for _, driver := range p.joins {
		all = append(all, &driver.Faults)
	}
	for _, faults := range all {
		if rapid.Bool().Draw(t, "crashes") {
			interruptAfter(faults, rapid.IntRange(0, 3).Draw(t, "writes"), func() bool { return false })
		}
	}
	p.advance(d)
	for _, faults := range all {
		faults.BeforeWrite = nil
	}
}

// freezeJoin freezes a join after some records of its next write. Its partition gets a new owner, which runs for a
// moment. The zombie then finishes its write, and takes one more step before it hears of the rebalance.
func (p *pipeline) freezeJoin(partition int32, records int) {
	zombie := p.joins[partition]
	interruptAfter(&zombie.Faults, records, func() bool {
		p.reassignJoin(partition)
		p.advance(0)
		p.advance(0)
		return true
	})
	for range 2 {
		p.now = p.now.Add(checkpointEvery)
		zombie.Probe(time.Time{})
		zombie.Step()
	}
	zombie.Faults.BeforeWrite = nil
}

func TestCountsAreExactOverCrashesRepeatsAndZombies(t *testing.T) {
	testbed.Check(t, func(t *rapid.T) {
		p := newPipeline(t, ampleCapacity)
		var want model
		for round := range uint64(3) {
			began := p.now
			for _, e := range want.drawRound(t, 1+100*round, p.now) {
				record := p.send(e)
				if p.now.Sub(began) > timeout*2/3 {
					continue // The model holds only if all of a round's events arrive within the timeout.
				}
				switch rapid.IntRange(0, 12).Draw(t, "mishap") {
				case 0: // The shuffle copies it again.
					p.broker.Produce(record)
				case 1:
					p.freezeJoin(record.Partition, rapid.IntRange(0, 3).Draw(t, "writes"))
				case 2, 3, 4:
					p.advanceWithCrashes(t, time.Second)
				}
			}
			for range 4 {
				p.advance(time.Second)
			}
			p.advanceWithCrashes(t, rapid.SampledFrom([]time.Duration{0, 2 * timeout}).Draw(t, "pause"))
		}
		want.check(t, p.finish("f"))
		for _, driver := range p.joins {
			if n := len(driver.Processor().keys); n > 0 {
				t.Fatalf("%d keys outlive the timeout", n)
			}
		}
	})
}

func TestAZombieJoinCountsNothingASecondTime(t *testing.T) {
	p := newPipeline(t, ampleCapacity)
	p.advance(time.Second)
	zombie := p.reassignJoin(0)
	p.measure(1, 10)
	p.advance(time.Second)

	p.now = p.now.Add(time.Second)
	if zombie.Step() {
		t.Error("the zombie has written behind the owner, and goes on")
	}
	p.joins[0].Restart() // It finds the zombie's checkpoint at the end of the changelog.
	if got := p.finish("f"); got.Count != 10 || got.Repeats != 0 {
		t.Errorf("got %+v, want 10 measurements", got.Counts)
	}
}

func TestALagMakesNoStartMissing(t *testing.T) {
	p := newPipeline(t, ampleCapacity)
	began := p.now.UnixMicro()
	p.send(event{flow: "f", key: partitions, time: began})
	p.advance(time.Second)
	p.send(event{flow: "f", key: partitions, time: began + 1000, end: true})
	p.joins[0].Faults.Lagging = true
	p.advance(10 * timeout)
	p.joins[0].Faults.Lagging = false
	want := flow.Counts{Count: 1, MaxMS: 1}
	if got := p.finish("f").Counts; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAZombieDoesNotTurnASummaryBack(t *testing.T) {
	p := newPipeline(t, ampleCapacity)
	p.measure(1, 1)
	// The summaries freeze just before they publish one measurement. Meanwhile a new owner publishes two, and commits.
	interruptAfter(&p.summaries.Faults, 0, func() bool {
		p.reassignSummaries()
		p.measure(2, 1)
		p.advance(publishEvery)
		return true
	})
	p.now = p.now.Add(time.Second)
	p.joins[0].Step()
	if zombie := p.summaries; zombie.Step() {
		t.Fatal("the zombie has not written behind the owner")
	}

	p.summaries.Restart()
	if got := p.finish("f"); got.Count != 2 {
		t.Errorf("got %+v, want 2 measurements", got.Counts)
	}
	// Compaction will leave only the last record, and consumers of the topic go by it.
	records := p.broker.Records(kafka.Latency, 0)
	var last summary
	if err := json.Unmarshal(records[len(records)-1].Value, &last); err != nil || last.Count != 2 {
		t.Errorf("the topic ends with %+v: %v", last.Counts, err)
	}
}
