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

// Checkpoints, and why each event counts exactly once
//
// Every hop of the pipeline is at least once, and a count is a sum, which a repeat would spoil. Three things must
// agree across any crash: how far the input has been read, which keys are waiting, and which counts have been sent.
// A checkpoint stores all three in one step. About once a second, a join writes a run of records to its changelog:
//
//	record:  format | the offset that it is meant to have | its index in the run | kind | content
//
//	events   { deadline | event }…                      none or more: the events since the last checkpoint
//	deltas   a record for the deltas topic              none or more: the counts since the last checkpoint
//	commit   input offset | expired up to | marks       exactly one, which ends the run
//
// A checkpoint is valid if all its records are there, in order, each at the offset that it was meant to have. Anything
// else in the changelog counts for nothing. These are the invariants:
//
//  1. Counts leave a join only as the deltas of a valid checkpoint. The runtime forwards them once it has seen the
//     checkpoint land in place, and not otherwise.
//  2. The deltas of one checkpoint are in Kafka before the next checkpoint is written. So only those of the last can
//     be unsent, and a restored join sends them again before it writes anything.
//  3. A delta is numbered by its checkpoint's offset, and a summary takes each number once (summaries.go).
//  4. To replay the valid checkpoints gives the state that their writer had. Each event is stored with its deadline,
//     and keys expire only just before a checkpoint, which says up to where. So a replay needs no clock. It counts
//     nothing, since the counts are in the deltas.
//
// A join is first restoring and then live, and a crash can find it at three places:
//
//   - Before the commit record has landed. The successor restores the checkpoint before, and reads the same events
//     from the input. Their first counts never left the process.
//   - After that, and before the deltas are out. The successor sends them.
//   - After that, and before the group has committed the input. The successor sends the deltas again, and the summaries
//     drop them. It skips the input up to the checkpoint's offset.
//
// A zombie is a fourth case. Its records land behind the owner's, or the owner's behind its own. Those that land late
// are not where they were meant to be, so every restore ignores them, and the runtime's fencing stops their deltas.
// The shuffle's repeats are a fifth, and the marks in the commit record tell them.
//
// A checkpoint holds only what is new, so it costs the same however many keys wait. Once all its keys have expired it
// is of no more use, and the changelog is trimmed up to the oldest checkpoint that has a waiting key. No lock is
// involved, since the task calls the join from one goroutine and writes each output before the next call.
//
// It is tempting to store only an offset, and to read the last timeout of the input again, as presence does. But a
// deadline depends on when an event was processed, and an expiry on the watermark. A second reading would come to other
// counts, in other deltas, and nothing downstream could tell which of them it already has.

const checkpointFormat = 1

// A partKind says what one record of a checkpoint holds. The numbers are stored.
type partKind int

const (
	eventsPart partKind = iota
	deltasPart
	commitPart
)

const partKindCount = int(commitPart) + 1

const (
	checkpointEvery = time.Second
	// maxRecordBytes is the size at which a record of a checkpoint is closed, unless Kafka's limits call for less.
	maxRecordBytes = 128 << 10
	// maxEventParts is how many records of events make a checkpoint due early.
	maxEventParts = 64
)

// A checkpointLog is what a join knows of its changelog.
type checkpointLog struct {
	// inputOffset is that of the last checkpoint, and writtenAt when this join last wrote one.
	inputOffset int64
	writtenAt   time.Time
	// rewound is set if inputOffset is lower than the last checkpoint says, so that a new one is needed.
	rewound bool

	// events are the contents of the next checkpoint's events records, and lastDeadline the latest deadline in them.
	events       [][]byte
	lastDeadline int64
	// needed are the checkpoints that a successor would have to replay, oldest first.
	needed []neededCheckpoint

	// partial is what a restore has read of the checkpoint at hand.
	partial []part
	// unsent are the deltas of the last checkpoint that was restored, which may not have gone out.
	unsent []*kgo.Record
}

// A neededCheckpoint starts at some offset of the changelog, and is needed until its last deadline has expired.
type neededCheckpoint struct {
	offset, lastDeadline int64
}

// addEvent adds an encoded event to the next checkpoint.
func (l *checkpointLog) addEvent(encoded string, deadline int64, recordBytes int) {
	if n := len(l.events); n == 0 || len(l.events[n-1]) >= recordBytes {
		l.events = append(l.events, nil)
	}
	last := &l.events[len(l.events)-1]
	*last = avrobin.AppendLong(*last, deadline)
	*last = append(*last, encoded...)
	l.lastDeadline = max(l.lastDeadline, deadline)
}

func (l *checkpointLog) isDue(now time.Time) bool {
	return now.Sub(l.writtenAt) >= checkpointEvery || len(l.events) >= maxEventParts
}

// finish notes that the events so far are in a checkpoint that starts at some offset. The latest checkpoint is always
// needed, for its commit record.
func (l *checkpointLog) finish(offset, expiredUpTo int64) {
	l.needed = append(l.needed, neededCheckpoint{offset: offset, lastDeadline: l.lastDeadline})
	l.events = nil
	l.lastDeadline = 0
	for len(l.needed) > 1 && l.needed[0].lastDeadline <= expiredUpTo {
		l.needed = l.needed[1:]
	}
}

// Punctuate writes a checkpoint if one is due and anything has changed.
func (j *join) Punctuate(moment processor.Moment) processor.Output {
	j.wake(moment.Now)
	out := processor.Output{ResumeFrom: j.log.inputOffset}
	if j.log.unsent != nil {
		out.Forward = j.log.unsent
		j.log.unsent = nil
		return out
	}
	if !j.log.isDue(moment.Now) {
		return out
	}
	expired := j.expire(moment.Watermark.UnixMicro())
	hasRead := moment.Offset > j.log.inputOffset
	if !expired && !hasRead && !j.log.rewound {
		return out
	}
	return j.checkpoint(moment)
}

// checkpoint takes it for granted that its records land. If they don't, the runtime drops this join.
func (j *join) checkpoint(moment processor.Moment) processor.Output {
	j.log.inputOffset = max(j.log.inputOffset, moment.Offset)
	j.log.writtenAt = moment.Now
	j.log.rewound = false
	deltas := j.takeDeltas(moment.ChangelogEnd + 1) // A summary's zero must mean that it has taken none.

	run := checkpointRun{offset: moment.ChangelogEnd}
	for _, events := range j.log.events {
		run.add(eventsPart, events)
	}
	for _, record := range deltas {
		run.add(deltasPart, record.Value)
	}
	commit := avrobin.AppendLong(nil, j.log.inputOffset)
	commit = avrobin.AppendLong(commit, j.expiredUpTo)
	commit = j.copies.Append(commit)
	run.add(commitPart, commit)

	j.log.finish(run.offset, j.expiredUpTo)
	return processor.Output{
		Changes:    run.records,
		Forward:    deltas,
		TrimBefore: j.log.needed[0].offset,
		ResumeFrom: j.log.inputOffset,
	}
}

// takeDeltas returns the counts as records for the deltas topic, and starts counting from zero.
func (j *join) takeDeltas(sequence int64) []*kgo.Record {
	batch := keyed.NewBatch(j.config.deltasTopic, 1).Within(j.config.recordBytes)
	for in, counts := range j.counts {
		d := delta{window: in, Partition: j.start.Partition, Sequence: sequence, Written: j.now, Aggregates: counts}
		text, _ := json.Marshal(d) // Its numbers are finite.
		batch.AddTo(0, keyed.Origin{}, text)
	}
	clear(j.counts)
	return batch.Records()
}

// A checkpointRun is the records of a checkpoint that is meant to start at some offset.
type checkpointRun struct {
	offset  int64
	records []*kgo.Record
}

func (r *checkpointRun) add(kind partKind, content []byte) {
	index := int64(len(r.records))
	value := avrobin.AppendLong([]byte{checkpointFormat}, r.offset+index)
	value = avrobin.AppendLong(value, index)
	value = avrobin.AppendLong(value, int64(kind))
	value = append(value, content...)
	r.records = append(r.records, &kgo.Record{Value: value})
}

// A part is one record of a checkpoint, as a restore finds it.
type part struct {
	// offset is where it is, and expectedOffset where its writer meant it to be.
	offset, expectedOffset int64
	index                  int64
	kind                   partKind
	content                string
}

func readPart(record *kgo.Record) (part, error) {
	if err := keyed.CheckFormat(record.Value, checkpointFormat); err != nil {
		return part{}, err
	}
	in := avrobin.NewReader(string(record.Value[1:]))
	p := part{offset: record.Offset}
	p.expectedOffset = in.Long()
	p.index = in.Long()
	p.kind = partKind(in.Index(partKindCount))
	if in.Failed() {
		return part{}, fmt.Errorf("it is not a part of a checkpoint: %w", avrobin.ErrMalformed)
	}
	p.content = in.Rest()
	return p, nil
}
