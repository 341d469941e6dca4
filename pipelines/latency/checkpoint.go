package latency

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A join is exact across crashes because what it has counted leaves it only by a
// checkpoint, which also holds the events behind the counts and the input offset.
// A checkpoint is a run of records in the changelog:
//
//	format | the offset that it is meant to have | its index in the run | kind | content
//
// A record that has landed elsewhere lost a race with another owner, and counts
// for nothing. That fences a node that was frozen, with no transaction.
const checkpointFormat = 1

// The kinds, in the order in which they come.
const (
	eventsRecord = iota // { deadline | event }…
	deltasRecord        // A record for the deltas topic.
	commitRecord        // Input offset | swept | marks.
	recordKinds
)

const (
	checkpointEvery = time.Second
	// recordBytes is the size at which a record of a checkpoint is closed. With
	// one more event, or one delta that is larger, it still fits the least that Kafka may allow.
	recordBytes = 128 << 10
	// maxChunks is how many records of events make a checkpoint due early.
	maxChunks = 64
)

// A journal is a join's part in its changelog.
type journal struct {
	deltasTopic string
	recordBytes int
	// offset is that of the input at the last checkpoint, and written when that was.
	offset  int64
	written time.Time
	// outdated is set if that checkpoint has another offset, and so must be replaced.
	outdated bool
	// chunks are the events since, and latest their latest deadline.
	chunks [][]byte
	latest int64
	// needed are the checkpoints that hold keys which are not yet due, oldest first.
	needed []need

	// partial is a checkpoint that is being restored. unsent are the deltas of the last, which may not have gone out.
	partial []part
	unsent  []*kgo.Record
}

type need struct{ offset, until int64 }

func (j *journal) note(encoded string, deadline int64) {
	if n := len(j.chunks); n == 0 || len(j.chunks[n-1]) >= j.recordBytes {
		j.chunks = append(j.chunks, nil)
	}
	last := &j.chunks[len(j.chunks)-1]
	*last = append(avrobin.AppendLong(*last, deadline), encoded...)
	j.latest = max(j.latest, deadline)
}

func (j *join) Settle(m processor.Moment) processor.Output {
	j.begin(m.Now)
	out := processor.Output{Then: j.unsent, Keep: j.offset}
	j.unsent = nil
	if out.Then != nil || m.Now.Sub(j.written) < checkpointEvery && len(j.chunks) < maxChunks {
		return out
	}
	// Keys are judged only here, so that a restore can do it at the same points.
	if judged := j.sweep(m.Horizon.UnixMicro()); !judged && !j.outdated && m.Offset <= j.offset {
		return out
	}
	add := func(kind int64, content []byte) {
		index := int64(len(out.Changes))
		b := avrobin.AppendLong(avrobin.AppendLong(avrobin.AppendLong([]byte{checkpointFormat}, m.ChangelogEnd+index), index), kind)
		out.Changes = append(out.Changes, &kgo.Record{Value: append(b, content...)})
	}
	for _, chunk := range j.chunks {
		add(eventsRecord, chunk)
	}
	deltas := keyed.NewBatch(j.deltasTopic, 1).Within(j.recordBytes)
	for at, counted := range j.counted {
		d := delta{
			slot:      at,
			Partition: j.start.Partition,
			Sequence:  m.ChangelogEnd + 1,
			Written:   j.now,
			Tallies:   counted,
		}
		text, _ := json.Marshal(d) // Its numbers are finite.
		deltas.AddTo(0, keyed.Origin{}, text)
	}
	out.Then = deltas.Records()
	for _, r := range out.Then {
		add(deltasRecord, r.Value)
	}
	j.offset = max(j.offset, m.Offset)
	j.written = m.Now
	j.outdated = false
	add(commitRecord, j.marks.Append(avrobin.AppendLong(avrobin.AppendLong(nil, j.offset), j.swept)))
	clear(j.counted)
	out.Keep = j.offset
	out.Trim = j.committed(m.ChangelogEnd)
	return out
}

// committed notes a checkpoint, and returns the offset of the oldest that is still needed.
func (j *join) committed(offset int64) int64 {
	j.needed = append(j.needed, need{offset, j.latest})
	j.chunks = nil
	j.latest = 0
	for len(j.needed) > 1 && j.needed[0].until <= j.swept {
		j.needed = j.needed[1:]
	}
	return j.needed[0].offset
}

// A part is one record of a checkpoint.
type part struct {
	// offset is where it is, and meant where its writer expected it to be.
	offset, meant int64
	index         int64
	kind          int
	content       string
}

func openPart(r *kgo.Record) (part, error) {
	if err := keyed.CheckFormat(r.Value, checkpointFormat); err != nil {
		return part{}, err
	}
	in := avrobin.NewReader(string(r.Value[1:]))
	p := part{offset: r.Offset, meant: in.Long(), index: in.Long(), kind: in.Index(recordKinds)}
	if in.Failed() {
		return part{}, fmt.Errorf("it is not a part of a checkpoint: %w", avrobin.ErrMalformed)
	}
	p.content = in.Rest()
	return p, nil
}

func (j *join) Restore(r *kgo.Record, _ time.Time) error {
	p, err := openPart(r)
	valid := err == nil && p.offset == p.meant
	if p.index == 0 || !valid {
		j.partial = nil
	}
	if !valid || p.index != int64(len(j.partial)) {
		return err
	}
	j.partial = append(j.partial, p)
	if p.kind != commitRecord {
		return nil
	}
	j.unsent = nil
	for _, p := range j.partial {
		if damage := j.replay(p); damage != nil {
			err = fmt.Errorf("the checkpoint that it ends is damaged at offset %d: %w", p.offset, damage)
		}
	}
	j.committed(j.partial[0].offset)
	j.partial = nil
	return err
}

func (j *join) replay(p part) error {
	in := avrobin.NewReader(p.content)
	switch p.kind {
	case eventsRecord:
		for in.Rest() != "" {
			deadline := in.Long()
			e := readEvent(&in)
			if in.Failed() {
				break
			}
			j.take(&e, deadline)
			j.latest = max(j.latest, deadline)
		}
	case deltasRecord:
		j.unsent = append(j.unsent, &kgo.Record{Topic: j.deltasTopic, Value: []byte(p.content)})
		return nil
	default:
		j.offset = in.Long()
		j.swept = in.Long()
		j.marks.Read(&in)
		j.sweep(j.swept)
	}
	return in.End()
}
