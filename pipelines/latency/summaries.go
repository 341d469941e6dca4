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

// A delta can come twice: a restored join sends its last ones again, and so does the input of restored summaries.
// So each summary lists the last delta that it has taken from each join. The list and the counts are in one record,
// and so no crash can part them. One number for each join is enough, because a join's deltas first arrive in order.
//
// The list also shows a zombie's record for what it is. A previous owner that was held up in a write can put an older
// summary behind a newer one, whose deltas are committed and never come again. To restore the last record of each key
// would lose those counts. So a restore keeps the summary that includes more, and publishes it again before compaction
// can leave only the older one.

// A delta is an item of the deltas topic: what one join has counted in one window since its last checkpoint.
type delta struct {
	window
	Partition int32 `json:"partition"`
	// Sequence comes from the checkpoint's offset. It rises with each checkpoint, unless Kafka loses some.
	Sequence int64 `json:"sequence"`
	// Written is the checkpoint's time, which tells a new delta from a repeat even then. Old deltas lack it.
	Written    int64      `json:"written,omitempty"`
	Aggregates aggregates `json:"tallies"`
}

// A summary is a record of the latency topic: one window of one flow, over all partitions.
type summary struct {
	Flow  string    `json:"flow"`
	Start time.Time `json:"window_start"`
	End   time.Time `json:"window_end"`
	flow.Figures
	Aggregates aggregates `json:"tallies"`
	// Applied has the sequence of the last delta taken from each sender, which is usually a join's partition.
	Applied map[int32]int64 `json:"applied"`
	// Written has the time of the latest delta taken from each sender, if that had one.
	Written map[int32]int64 `json:"written,omitempty"`
}

func newSummary(in window) *summary {
	start := time.UnixMicro(in.Start).UTC()
	return &summary{
		Flow:       in.Flow,
		Start:      start,
		End:        start.Add(windowSize),
		Aggregates: make(aggregates),
		Applied:    make(map[int32]int64),
	}
}

func (s *summary) key() []byte { return []byte(s.Flow + "/" + s.Start.Format(time.RFC3339)) }

// includes reports whether the summary has taken a sender's delta of some sequence and time.
func (s *summary) includes(sender int32, sequence, written int64) bool {
	if sequence > s.Applied[sender] {
		return false
	}
	latest, timed := s.Written[sender]
	return !timed || written <= latest
}

// includesAllOf reports whether the summary has taken every delta that another of the same window has.
func (s *summary) includesAllOf(other *summary) bool {
	for sender, sequence := range other.Applied {
		if !s.includes(sender, sequence, other.Written[sender]) {
			return false
		}
	}
	return true
}

// add takes a delta that the summary does not include.
func (s *summary) add(sender int32, d *delta) {
	// In sorted order, so that the same dimensions overflow whenever this is done again.
	for _, dimensions := range slices.Sorted(maps.Keys(d.Aggregates)) {
		s.Aggregates.of(dimensions).merge(d.Aggregates[dimensions])
	}
	s.Applied[sender] = d.Sequence
	if d.Written == 0 {
		delete(s.Written, sender)
		return
	}
	if s.Written == nil {
		s.Written = make(map[int32]int64)
	}
	s.Written[sender] = max(s.Written[sender], d.Written)
}

// publishEvery bounds the writes for a window that is still filling. Queries don't wait for it.
const publishEvery = 3 * time.Second

// summaries is the processor that merges the deltas of all joins. Its input has one partition, and the latency topic is
// its changelog. Its task calls one method at a time, queries included, so it has no lock.
type summaries struct {
	// flows has the summaries by their flow, and then by the start of their window.
	flows map[string]map[int64]*summary
	// isDeclared reports whether a flow is exempt from the limit on their number.
	isDeclared func(flow string) bool
	// changed are the summaries that the changelog has yet to get.
	changed map[*summary]bool
	// publishedAt is when the changed summaries were last written, and publishedOffset the input that they covered.
	publishedAt     time.Time
	publishedOffset int64
}

func newSummaries(isDeclared func(string) bool) *summaries {
	return &summaries{
		flows:      make(map[string]map[int64]*summary),
		isDeclared: isDeclared,
		changed:    make(map[*summary]bool),
	}
}

func (ss *summaries) put(s *summary) {
	if ss.flows[s.Flow] == nil {
		ss.flows[s.Flow] = make(map[int64]*summary)
	}
	ss.flows[s.Flow][s.Start.UnixMicro()] = s
}

// Restore takes a summary, unless its window is too old or it is a zombie's.
func (ss *summaries) Restore(record *kgo.Record, now time.Time) error {
	if record.Value == nil {
		return nil
	}
	s := new(summary)
	if err := json.Unmarshal(record.Value, s); err != nil {
		return fmt.Errorf("it is not a summary: %w", err)
	}
	if !s.Aggregates.valid() || s.Applied == nil {
		return errors.New("it is not a summary: it lacks tallies, or the deltas that were applied")
	}
	if now.Sub(s.End) > retention {
		return nil
	}
	known := ss.flows[s.Flow][s.Start.UnixMicro()]
	if known != nil && known.includesAllOf(s) && !s.includesAllOf(known) {
		ss.changed[known] = true
		return nil
	}
	delete(ss.changed, known)
	ss.put(s)
	return nil
}

// Process takes a delta.
func (ss *summaries) Process(item keyed.Item, _ time.Time) error {
	var d delta
	if err := json.Unmarshal([]byte(item.Data), &d); err != nil {
		return fmt.Errorf("an item is not a delta: %w", err)
	}
	if !d.Aggregates.valid() || d.Sequence <= 0 {
		return errors.New("an item is not a delta: it lacks tallies, or a sequence")
	}
	in := d.window
	sender := d.Partition
	if ss.flows[d.Flow] == nil && len(ss.flows) >= maxFlows && !ss.isDeclared(d.Flow) {
		in.Flow = overflowName
		sender = overflowSender(&d)
	}
	s := ss.flows[in.Flow][in.Start]
	if s == nil {
		s = newSummary(in)
		ss.put(s)
	}
	if !s.includes(sender, d.Sequence, d.Written) {
		s.add(sender, &d)
		ss.changed[s] = true
	}
	return nil
}

// overflowSender returns the sender of a delta whose flow is one too many. Several deltas of one checkpoint then go
// into the same summary with the same sequence, so each flow must count as a sender of its own. The number is
// negative, and so is no join's partition.
func overflowSender(d *delta) int32 {
	const flowHashes, partitionsPerFlow = 1 << 20, 1 << 10
	return -1 - keyed.Partition(d.Flow, flowHashes)*partitionsPerFlow - d.Partition
}

// Punctuate publishes the summaries that have changed, if that is due.
func (ss *summaries) Punctuate(moment processor.Moment) processor.Output {
	if moment.Now.Sub(ss.publishedAt) < publishEvery {
		return processor.Output{ResumeFrom: ss.publishedOffset}
	}
	var changes []*kgo.Record
	for s := range ss.changed {
		s.Figures = s.total(nil).figures()
		value, _ := json.Marshal(s) // Its numbers are finite.
		changes = append(changes, &kgo.Record{Key: s.key(), Value: value})
	}
	clear(ss.changed)
	ss.publishedAt = moment.Now
	ss.publishedOffset = moment.Offset
	ss.dropOldWindows(moment.Now)
	return processor.Output{Changes: changes, ResumeFrom: ss.publishedOffset}
}

// dropOldWindows waits one window longer than the joins do, so that a last delta still finds its summary.
func (ss *summaries) dropOldWindows(now time.Time) {
	for name, windows := range ss.flows {
		maps.DeleteFunc(windows, func(_ int64, s *summary) bool { return now.Sub(s.End) > retention+windowSize })
		if len(windows) == 0 {
			delete(ss.flows, name)
		}
	}
}
