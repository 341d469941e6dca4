package latency

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A summary is a record of the latency topic: one window of one flow, over all partitions.
type summary struct {
	Flow  string    `json:"flow"`
	Start time.Time `json:"window_start"`
	End   time.Time `json:"window_end"`
	flow.Figures
	// Tallies are by dimensions. Applied has the last delta taken from each partition, so that none counts twice.
	Tallies tallies         `json:"tallies"`
	Applied map[int32]int64 `json:"applied"`
	// Written has the time of the latest of them, if they had one.
	Written map[int32]int64 `json:"written,omitempty"`
}

// isNew reports whether a delta has yet to be taken under a mark, and notes that it has been.
func (s *summary) isNew(mark int32, d *delta) bool {
	latest, timed := s.Written[mark]
	if d.Sequence <= s.Applied[mark] && (!timed || d.Written <= latest) {
		return false
	}
	s.Applied[mark] = d.Sequence
	if d.Written == 0 {
		delete(s.Written, mark)
		return true
	}
	if s.Written == nil {
		s.Written = make(map[int32]int64)
	}
	s.Written[mark] = max(latest, d.Written)
	return true
}

func (s *summary) key() []byte { return []byte(s.Flow + "/" + s.Start.Format(time.RFC3339)) }

// summaries is the processor that merges all partitions' deltas. The latency topic is its changelog.
type summaries struct {
	flows    map[string]map[int64]*summary // By the window's start.
	declared func(flow string) bool
	changed  map[*summary]bool
	written  time.Time
	keep     int64
}

// publishEvery bounds the writes for a window that is still filling. Queries don't wait for it.
const publishEvery = 3 * time.Second

func newSummaries(declared func(string) bool) *summaries {
	return &summaries{flows: make(map[string]map[int64]*summary), declared: declared, changed: make(map[*summary]bool)}
}

func (ss *summaries) put(s *summary) {
	if ss.flows[s.Flow] == nil {
		ss.flows[s.Flow] = make(map[int64]*summary)
	}
	ss.flows[s.Flow][s.Start.UnixMicro()] = s
}

func (ss *summaries) Restore(r *kgo.Record, now time.Time) error {
	if r.Value == nil {
		return nil
	}
	s := new(summary)
	if err := json.Unmarshal(r.Value, s); err != nil {
		return fmt.Errorf("it is not a summary: %w", err)
	}
	if !s.Tallies.whole() || s.Applied == nil {
		return errors.New("it is not a summary: it lacks tallies, or the deltas that were applied")
	}
	if now.Sub(s.End) <= kept {
		ss.put(s)
	}
	return nil
}

func (ss *summaries) Step(item keyed.Item, _ time.Time) error {
	var d delta
	if err := json.Unmarshal([]byte(item.Data), &d); err != nil {
		return fmt.Errorf("an item is not a delta: %w", err)
	}
	if !d.Tallies.whole() || d.Sequence <= 0 {
		return errors.New("an item is not a delta: it lacks tallies, or a sequence")
	}
	mark := d.Partition
	flow := d.Flow
	if ss.flows[flow] == nil && len(ss.flows) >= maxFlows && !ss.declared(flow) {
		// Several flows of one checkpoint now share a summary, so each needs a mark of its own.
		mark = -1 - keyed.Partition(flow, 1<<20)*1024 - d.Partition
		flow = other
	}
	s := ss.flows[flow][d.Start]
	if s == nil {
		start := time.UnixMicro(d.Start).UTC()
		s = &summary{Flow: flow, Start: start, End: start.Add(window), Tallies: make(tallies), Applied: make(map[int32]int64)}
		ss.put(s)
	}
	if s.isNew(mark, &d) {
		ss.changed[s] = true
		for _, dimensions := range slices.Sorted(maps.Keys(d.Tallies)) {
			s.Tallies.of(dimensions).add(d.Tallies[dimensions])
		}
	}
	return nil
}

func (ss *summaries) Settle(m processor.Moment) (out processor.Output) {
	if m.Now.Sub(ss.written) >= publishEvery {
		for s := range ss.changed {
			s.Figures = s.total(nil).figures()
			value, _ := json.Marshal(s) // Its numbers are finite.
			out.Changes = append(out.Changes, &kgo.Record{Key: s.key(), Value: value})
		}
		clear(ss.changed)
		ss.written = m.Now
		ss.keep = m.Offset
		for flow, windows := range ss.flows {
			maps.DeleteFunc(windows, func(_ int64, s *summary) bool { return m.Now.Sub(s.End) > kept+window })
			if len(windows) == 0 {
				delete(ss.flows, flow)
			}
		}
	}
	out.Keep = ss.keep
	return out
}

// total adds up the tallies that have all the wanted dimensions.
func (s *summary) total(wanted map[string]string) *tally {
	sum := new(tally)
	for dimensions, t := range s.Tallies {
		if has(dimensions, wanted) {
			sum.add(t)
		}
	}
	return sum
}

func has(dimensions string, wanted map[string]string) bool {
	for name, value := range wanted {
		if decodeDimensions(dimensions)[name] != value {
			return false
		}
	}
	return true
}

// A report keeps its tally, for any other percentile.
type report struct {
	flow.Report
	total tally
}

// report covers the windows that end after a time.
func (ss *summaries) report(name string, since time.Time, wanted map[string]string) *report {
	r := &report{Report: flow.Report{Flow: name, Series: []flow.Point{}}}
	groups := make(tallies)
	for _, start := range slices.Sorted(maps.Keys(ss.flows[name])) {
		if s := ss.flows[name][start]; s.End.After(since) {
			t := s.total(wanted)
			r.total.add(t)
			r.Series = append(r.Series, flow.Point{Time: s.Start, Figures: t.figures()})
			for dimensions, t := range s.Tallies {
				if dimensions != "" && has(dimensions, wanted) {
					groups.of(dimensions).add(t)
				}
			}
		}
	}
	for _, dimensions := range slices.Sorted(maps.Keys(groups)) {
		r.Dimensions = append(r.Dimensions, flow.Group{Values: decodeDimensions(dimensions), Figures: groups[dimensions].figures()})
	}
	r.Figures = r.total.figures()
	return r
}

func (ss *summaries) reports(since time.Time) (reports []*report) {
	reports = []*report{}
	for _, flow := range slices.Sorted(maps.Keys(ss.flows)) {
		reports = append(reports, ss.report(flow, since, nil))
	}
	return reports
}
