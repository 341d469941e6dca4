package latency

import (
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/keyed"
	"github.com/tideline-feed/tideline/internal/wire"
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
	chunkBytes      = 512 << 10
	maxChunks       = 16
)

// A journal is a join's part in its changelog.
type journal struct {
	deltasTopic string
	// offset is that of the input at the last checkpoint, and written when that was.
	offset  int64
	written time.Time
	// chunks are the events since, and latest their latest deadline.
	chunks [][]byte
	latest int64
	// needed are the checkpoints that hold keys which are not yet due, oldest first.
	needed []need

	// partial is a checkpoint that is being restored. unsent are the deltas of the last, which may not have gone out.
	partial []*kgo.Record
	unsent  []*kgo.Record
}

type need struct{ offset, until int64 }

func (j *journal) note(encoded string, deadline int64) {
	if n := len(j.chunks); n == 0 || len(j.chunks[n-1]) >= chunkBytes {
		j.chunks = append(j.chunks, nil)
	}
	last := &j.chunks[len(j.chunks)-1]
	*last, j.latest = append(wire.AppendLong(*last, deadline), encoded...), max(j.latest, deadline)
}

func (j *join) Settle(m processor.Moment) processor.Output {
	j.begin(m.Now)
	out := processor.Output{Then: j.unsent, Keep: j.offset}
	if j.unsent = nil; out.Then != nil || m.Now.Sub(j.written) < checkpointEvery && len(j.chunks) < maxChunks {
		return out
	}
	// Keys are judged only here, so that a restore can do it at the same points.
	if judged := j.sweep(m.Horizon.UnixMicro()); !judged && m.Offset <= j.offset {
		return out
	}
	add := func(kind int64, content []byte) {
		index := int64(len(out.Changes))
		b := wire.AppendLong(wire.AppendLong(wire.AppendLong([]byte{checkpointFormat}, m.ChangelogEnd+index), index), kind)
		out.Changes = append(out.Changes, &kgo.Record{Value: append(b, content...)})
	}
	for _, chunk := range j.chunks {
		add(eventsRecord, chunk)
	}
	deltas := keyed.NewBatch(j.deltasTopic, 1)
	for at, counted := range j.counted {
		text, _ := json.Marshal(delta{at, j.partition, m.ChangelogEnd + 1, counted}) // Its numbers are finite.
		deltas.AddTo(0, keyed.Origin{}, text)
	}
	for _, r := range deltas.Records {
		add(deltasRecord, r.Value)
	}
	j.offset, j.written = max(j.offset, m.Offset), m.Now
	add(commitRecord, wire.AppendArray(wire.AppendLong(wire.AppendLong(nil, j.offset), j.swept), slices.Collect(maps.Keys(j.marks)), func(b []byte, source uint64) []byte {
		return wire.AppendLong(wire.AppendLong(b, int64(source)), j.marks[source])
	}))
	clear(j.counted)
	out.Then, out.Keep, out.Trim = deltas.Records, j.offset, j.committed(m.ChangelogEnd)
	return out
}

// committed notes a checkpoint, and returns the offset of the oldest that is still needed.
func (j *join) committed(offset int64) int64 {
	j.needed, j.chunks, j.latest = append(j.needed, need{offset, j.latest}), nil, 0
	for len(j.needed) > 1 && j.needed[0].until <= j.swept {
		j.needed = j.needed[1:]
	}
	return j.needed[0].offset
}

func openRecord(r *kgo.Record) (in wire.Reader, index int64, kind int, valid bool) {
	if len(r.Value) == 0 || r.Value[0] != checkpointFormat {
		return in, 0, 0, false
	}
	in = wire.NewReader(string(r.Value[1:]))
	meant, index, kind := in.Long(), in.Long(), in.Index(recordKinds)
	return in, index, kind, meant == r.Offset && !in.Failed()
}

func (j *join) Restore(r *kgo.Record, _ time.Time) {
	_, index, kind, valid := openRecord(r)
	if index == 0 || !valid {
		j.partial = nil
	}
	if !valid || index != int64(len(j.partial)) {
		return
	}
	if j.partial = append(j.partial, r); kind != commitRecord {
		return
	}
	j.unsent = nil
	for _, part := range j.partial {
		j.replay(part)
	}
	j.committed(j.partial[0].Offset)
	j.partial = nil
}

func (j *join) replay(r *kgo.Record) {
	switch in, _, kind, _ := openRecord(r); kind {
	case eventsRecord:
		for in.Rest() != "" {
			deadline, e := in.Long(), readEvent(&in)
			j.take(&e, deadline)
			j.latest = max(j.latest, deadline)
		}
	case deltasRecord:
		j.unsent = append(j.unsent, &kgo.Record{Topic: j.deltasTopic, Value: []byte(in.Rest())})
	default:
		j.offset, j.swept = in.Long(), in.Long()
		for left := int64(0); in.More(&left); {
			source := uint64(in.Long())
			j.marks[source] = in.Long()
		}
		j.sweep(j.swept)
	}
}
