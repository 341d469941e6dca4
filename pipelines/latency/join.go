package latency

import (
	"fmt"
	"maps"
	"slices"
	"time"
	"unique"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A join is the processor of one partition. It pairs each start with its ends, whichever comes first.
//
// A key is remembered for its flow's timeout from when it was first seen, which
// is also how long a repeat is known for one. All keys that are due in the same
// tenth of a second share a bucket.
type join struct {
	start    processor.Start
	capacity int
	pairs    map[uint64]pair
	// early holds the ends that came before their start, by key.
	early   map[uint64][]mention
	buckets map[int64][]uint64
	// swept is the deadline up to which all keys have been judged.
	swept int64
	marks keyed.Marks
	// declared reports whether a flow is exempt from the limit on their number.
	declared func(flow string) bool

	// counted is what is new since the last checkpoint. It is nil while the join restores.
	counted map[slot]tallies
	flows   map[string]bool
	now     int64
	journal
}

// A pair is what is known of one key. An end that has a recipient leaves one too, under a key of its own.
type pair struct {
	deadline int64
	start    mention
	// started is set with start, ended once an end with no recipient has come, and answered once any end has counted.
	started, ended, answered bool
}

// A mention is an event, as far as it is needed later.
type mention struct {
	time   int64
	series unique.Handle[series]
}

type series struct {
	flow, dimensions string
	timeout          int64
}

const bucketWidth = int64(100 * time.Millisecond / time.Microsecond)

func newJoin(start processor.Start, capacity int, declared func(string) bool) *join {
	return &join{
		start:    start,
		capacity: capacity,
		declared: declared,
		pairs:    make(map[uint64]pair),
		early:    make(map[uint64][]mention),
		buckets:  make(map[int64][]uint64),
		marks:    make(keyed.Marks),
		flows:    make(map[string]bool),
		journal:  journal{recordBytes: recordBytes},
	}
}

func (j *join) Step(item keyed.Item, now time.Time) error {
	j.begin(now)
	if keyed.OffsetOf(item.Position) < j.offset || !j.marks.Fresh(item.Origin) {
		return nil
	}
	r := avrobin.NewReader(item.Data)
	e := readEvent(&r)
	if err := r.End(); err != nil {
		return fmt.Errorf("an item is not a tracking event: %w", err)
	}
	deadline := j.pairs[e.key].deadline
	if deadline == 0 {
		deadline = (max(j.now+e.timeout, j.swept)/bucketWidth + 1) * bucketWidth
	}
	j.note(item.Data, deadline)
	j.take(&e, deadline)
	return nil
}

// begin ends the restore, if it has not ended.
func (j *join) begin(now time.Time) {
	j.now = now.UnixMicro()
	if j.counted != nil {
		return
	}
	j.counted = make(map[slot]tallies)
	// If Kafka has lost items, or has a new topic and so no commit, the checkpoint's offset
	// may lie beyond items that are new. The marks alone then tell which have been counted.
	if j.offset > j.start.From && (j.start.Reused > 0 || j.start.From == 0 || j.offset > j.start.End) {
		j.offset = j.start.From
		j.outdated = true
	}
}

// open returns a key's pair, which is new unless it has this deadline.
func (j *join) open(key uint64, deadline int64) pair {
	p := j.pairs[key]
	if p.deadline != deadline {
		p = pair{deadline: deadline}
		j.buckets[deadline] = append(j.buckets[deadline], key)
	}
	return p
}

func (j *join) take(e *event, deadline int64) {
	p := j.open(e.key, deadline)
	m := mention{e.time, unique.Make(series{e.flow, e.dimensions, e.timeout})}
	repeat := e.end && p.ended || !e.end && p.started
	if e.recipient != 0 {
		own := j.open(e.key^e.recipient, deadline)
		repeat = own.ended
		own.ended = true
		j.pairs[e.key^e.recipient] = own
	} else if e.end {
		p.ended = true
	}
	switch {
	case repeat:
		j.count(m, "", func(t *tally) { t.Repeats++ })
	case !e.end:
		p.start = m
		p.started = true
		for _, end := range j.early[e.key] {
			j.match(&p, end)
		}
		delete(j.early, e.key)
	case p.started:
		j.match(&p, m)
	default:
		j.early[e.key] = append(j.early[e.key], m)
	}
	j.pairs[e.key] = p
}

func (j *join) match(p *pair, end mention) {
	took := end.time - p.start.time
	if took > p.start.series.Value().timeout {
		j.count(end, "", func(t *tally) { t.Orphans++ })
		return
	}
	p.answered = true
	j.count(p.start, end.series.Value().dimensions, func(t *tally) {
		if took < 0 {
			t.Skewed++
		} else {
			t.measure(took)
		}
	})
}

// count adds to the tally of the window that an event's time lies in. If none is kept, it counts as late in the present one.
func (j *join) count(m mention, moreDimensions string, add func(*tally)) {
	if j.counted == nil {
		return
	}
	s := m.series.Value()
	if !j.flows[s.flow] && len(j.flows) >= maxFlows && !j.declared(s.flow) {
		s.flow = other
	}
	j.flows[s.flow] = true
	at := slot{s.flow, windowOf(m.time)}
	if m.time < j.now-kept.Microseconds() || m.time > j.now+(5*time.Minute).Microseconds() {
		at.Start = windowOf(j.now)
		add = func(t *tally) { t.Late++ }
	}
	if j.counted[at] == nil {
		j.counted[at] = make(tallies)
	}
	add(j.counted[at].of(joinDimensions(s.dimensions, moreDimensions)))
}

// sweep judges the keys that are due, and the next to be if the join holds more than it may.
func (j *join) sweep(until int64) (judged bool) {
	for _, deadline := range slices.Sorted(maps.Keys(j.buckets)) {
		if deadline > until && (j.counted == nil || len(j.pairs) <= j.capacity) {
			break
		}
		for _, key := range j.buckets[deadline] {
			if p := j.pairs[key]; p.started && !p.answered {
				j.count(p.start, "", func(t *tally) { t.Missing++ })
			}
			for _, end := range j.early[key] {
				j.count(end, "", func(t *tally) { t.Orphans++ })
			}
			delete(j.pairs, key)
			delete(j.early, key)
		}
		delete(j.buckets, deadline)
		j.swept = max(j.swept, deadline)
		judged = true
	}
	return judged
}
