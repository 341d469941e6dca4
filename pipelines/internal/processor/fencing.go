package processor

import (
	"context"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// Fencing by expected offset
//
// A consumer group gives a partition to one node, but it can't stop the previous owner. A node that was frozen or cut
// off goes on as a zombie until it hears from the group. Meanwhile two processors write to one changelog, and each
// lacks what the other has written. If both forwarded their output, whatever is downstream would count it twice.
//
// So the changelog itself decides between them. A task restores up to the changelog's end, and remembers that offset.
// Kafka tells a producer the offset of each record that it writes. A task that writes n records therefore knows where
// the last must land, and one of three things happens:
//
//   - It lands there. Nobody else has written since the restore, so the processor's state is just what the changelog
//     holds. The task forwards the rest of the output, may trim the changelog, and moves its progress.
//   - It lands later. Somebody else has written, and the task is displaced. It forwards nothing and does not move its
//     progress. It drops the processor and restores another, which reads what the other writer left.
//   - It lands earlier. Kafka has lost the tail of the changelog, so the state is ahead of what a successor would
//     restore. The task reports the loss, and drops the processor likewise.
//
// Only one record can have an offset, so of two writers that expect the same one at most one goes on. That need not be
// the rightful owner. A zombie that wins has written a valid continuation of the changelog, and the owner restores it.
// The pause after a failure gives the zombie time to hear that the partition has moved, so the two don't take turns.
// No lock is involved: the expected offset belongs to the task's goroutine, and the broker orders the writes.
//
// The check comes after the write, so the loser's records are in the changelog all the same. They also displace the
// winner at its next write. Each processor must restore correctly with such records in its changelog:
//
//   - The latency join writes the expected offset into each record, and ignores a record that stands elsewhere.
//   - A latency summary lists the deltas that it includes, so it shows whether it is older than the one before it.
//   - Presence takes each record as it is. A zombie can therefore publish a change a second time.
//
// To make that rare, a task also fails before it writes if a poll has taken so long that the group may have given up on
// it. An idle task spends nearly all its time in polls, so that is where most freezes find it.
//
// Two other fixes are tempting. One is to ask the group before each write whether we still own the partition. But a
// process can freeze between the answer and the write. The other is Kafka's transactions, which do fence a producer.
// But each commit adds round trips before a reader sees the change, and presence has only 50 ms in all.

// ErrDisplaced is the error of a task whose changes have not landed where it expected them.
var ErrDisplaced = errors.New("another node has written to the changelog")

var errFrozen = errors.New("the process was held up for long enough to have lost the partition")

const (
	// frozenAfter is how much longer than asked a poll may take before the partition counts as possibly lost.
	frozenAfter = kafka.SessionTimeout / 2
	// trimEvery is how often the start of a changelog is deleted, at most.
	trimEvery = 10 * time.Second
)

// poll returns the next records of the input, and the time at which they came.
func (t *Task[P]) poll(ctx context.Context) ([]*kgo.Record, time.Time, error) {
	began := t.config.Now()
	records, err := t.run.input.Poll(ctx, t.run.pollWait)
	now := t.config.Now()
	if err != nil {
		return nil, now, err
	}
	if t.config.Changelog != "" && now.Sub(began) > t.run.pollWait+frozenAfter {
		return nil, now, errFrozen
	}
	return records, now, nil
}

// write returns once Kafka has an output. Nothing leaves the task unless its changes have landed in place.
func (t *Task[P]) write(ctx context.Context, out Output, now time.Time) error {
	if err := t.appendChanges(ctx, out.Changes); err != nil {
		return err
	}
	if len(out.Forward) > 0 {
		if err := t.config.Client.Produce(ctx, out.Forward); err != nil {
			return err
		}
	}
	if out.TrimBefore > t.run.trimmedBefore && now.Sub(t.lastTrim) >= trimEvery {
		t.lastTrim = now
		t.trimChangelog(ctx, out.TrimBefore)
	}
	return nil
}

// appendChanges writes to the changelog, and fails unless the records land at the expected offsets.
func (t *Task[P]) appendChanges(ctx context.Context, changes []*kgo.Record) error {
	if len(changes) == 0 {
		return nil
	}
	for _, change := range changes {
		change.Topic = t.config.Changelog
		change.Partition = t.config.Partition
	}
	if err := t.config.Client.Produce(ctx, changes); err != nil {
		return err
	}
	expectedEnd := t.run.changelogEnd + int64(len(changes))
	end := changes[len(changes)-1].Offset + 1
	if end > expectedEnd {
		return ErrDisplaced
	}
	if end < expectedEnd {
		loss := &kafka.Loss{
			Topic:     t.config.Changelog,
			Partition: t.config.Partition,
			From:      end,
			To:        expectedEnd,
			Reused:    true,
		}
		t.config.Client.ReportLoss(loss)
		return loss
	}
	t.run.changelogEnd = expectedEnd
	return nil
}

// trimChangelog need not succeed, since the next trim takes the same records too.
func (t *Task[P]) trimChangelog(ctx context.Context, before int64) {
	t.run.trimmedBefore = before
	if err := t.config.Client.Trim(ctx, t.config.Changelog, before); err != nil {
		t.config.Log.Warn("could not delete the start of a changelog, so it grows",
			"topic", t.config.Changelog, "partition", t.config.Partition)
	}
}
