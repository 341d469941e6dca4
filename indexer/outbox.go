package indexer

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

const (
	// maxFollowUps bounds one round of writing.
	maxFollowUps = 1 << 16
	// markerOverdue is how long a node that has read the whole log waits for its own marker.
	markerOverdue = 15 * time.Second
	// checkOutboxEvery is how often a node that makes no progress looks for markers that are overdue.
	checkOutboxEvery = time.Second
)

// An outboxWriter writes the follow-ups in the index's outboxes to the timelines topic.
//
// # The problem
//
// To apply a change can call for more records. A delete must reach the timelines that the activity was about, which are
// in other partitions, and a version that has lost must get a tombstone. The store and Kafka share no transaction. To
// write such a follow-up while applying is tempting, but a crash between the two writes would lose it, and every
// rebuild would write the follow-ups of the whole log again.
//
// # The outbox and the settled marker
//
// The index stores a follow-up in its partition's outbox, in the same batch as the change that caused it. This writer
// reads the outboxes and writes a round in three steps, each after Kafka has acknowledged the one before:
//
//  1. The changes for other timelines.
//  2. The tombstones. They let Kafka remove versions that have lost. Until step 1 is done, such a version is the only
//     evidence from which a rebuilt index could tell that a change is owed.
//  3. For each partition, a settled marker. It says that all which the offsets before it called for is in the log.
//
// The writer never removes anything from an outbox. A follow-up leaves when the node applies a marker that covers it,
// like any other record. So an outbox depends on the log alone, and a follow-up that has left one is in Kafka. A write
// that waits relies on that; see [Node.Await].
//
// # Who writes
//
// Every replica that follows a partition writes its outbox, and none leads. Replicas derive the same follow-ups from
// the same log, and an index depends only on the set of changes that it has seen, so a repeat is harmless. The first
// marker clears the outbox on all of them, and a replica that reads it in time writes nothing.
//
// A partition that is still loading is not written, since most of what it finds is settled further down the log. Nor is
// one that is retiring, which its next owner writes, or one that is halted.
//
// # Crashes
//
// After a crash the store has an earlier checkpoint, with the outbox as of that checkpoint. The node reads on from
// there and derives the rest again. If the marker had reached Kafka, the node applies it while it catches up. If not,
// the follow-ups are still in the outbox, and all three steps run again.
//
// # The cursors
//
// A marker takes a moment to come back. So that it doesn't write the same follow-ups again and again meanwhile, the
// writer has a cursor in each outbox, in memory only. It moves once all three steps have succeeded.
//
// To trust a cursor for good is tempting, but "I have written this" does not mean "this will be settled", and a write
// that waits would then wait for ever. The marker can be lost with the tail of the log. Compaction can also replace it
// with a lower one from a slower replica, which a partition that is loaded again then finds. So the index ignores a
// cursor from before its partition was loaded again, and the writer drops one whose marker is long overdue.
//
// # Locks
//
// The writer has none. Its state belongs to the goroutine of [outboxWriter.run], and the index publishes each outbox as
// a value that never changes.
type outboxWriter struct {
	index      *index.Index
	writer     *topicWriter
	partitions *partitionTable
	progress   *progress
	counters   *counters
	troubles   *trouble.Board
	now        func() time.Time

	written [entity.Partitions]outboxPosition
}

// An outboxPosition is how far a partition's outbox has been written, and when.
type outboxPosition struct {
	cursor index.OutboxCursor
	at     time.Time
}

// An outboxRound is the records of one round, by the step that writes them.
type outboxRound struct {
	changes    []*kgo.Record
	tombstones []*kgo.Record
	markers    []*kgo.Record
	// cursors has, by partition, where its outbox goes on after this round.
	cursors map[int32]index.OutboxCursor
}

func (w *outboxWriter) run(ctx context.Context) {
	defer w.writer.close()
	ticks := time.Tick(checkOutboxEvery)
	for ctx.Err() == nil {
		changed := w.progress.changed.Changed()
		var more bool
		_ = retryReportingErrors(ctx, w.troubles, troubleOutbox, func() (err error) {
			more, err = w.writeRound(ctx)
			if err != nil {
				return fmt.Errorf(
					"deletes and edits don't reach about timelines, and writes that wait time out: %w", err)
			}
			return nil
		})
		if more {
			continue
		}
		select {
		case <-changed:
		case <-ticks:
		case <-ctx.Done():
		}
	}
}

// writeRound reports whether the round was full, so that there may be more to write at once.
func (w *outboxWriter) writeRound(ctx context.Context) (more bool, _ error) {
	round := outboxRound{cursors: make(map[int32]index.OutboxCursor)}
	if err := w.collect(&round); err != nil {
		return false, err
	}
	for _, step := range [][]*kgo.Record{round.changes, round.tombstones, round.markers} {
		if err := w.writer.write(ctx, step); err != nil {
			return false, err
		}
	}
	for partition, cursor := range round.cursors {
		w.written[partition] = outboxPosition{cursor: cursor, at: w.now()}
	}
	w.counters.followUps.Add(float64(round.followUps()))
	return round.followUps() >= maxFollowUps, nil
}

// collect fills a round from the outboxes of the following partitions.
func (w *outboxWriter) collect(round *outboxRound) error {
	for partition := range w.partitions.state().Following.All() {
		room := maxFollowUps - round.followUps()
		if room <= 0 {
			break
		}
		if !w.index.Owes(partition, math.MaxInt64) {
			continue
		}
		owed, err := w.index.Owed(partition, w.cursor(partition), room)
		if err != nil {
			return err
		}
		round.add(partition, owed)
	}
	return nil
}

// cursor returns where to go on in a partition's outbox. That is its start if the last marker seems to be lost.
func (w *outboxWriter) cursor(partition int32) index.OutboxCursor {
	written := w.written[partition]
	overdue := w.now().Sub(written.at) >= markerOverdue
	mayBeUnread := w.progress.of(partition).lag() > 0
	if overdue && !mayBeUnread {
		return index.OutboxCursor{}
	}
	return written.cursor
}

func (r *outboxRound) followUps() int { return len(r.changes) + len(r.tombstones) }

func (r *outboxRound) add(partition int32, owed index.Owed) {
	if len(owed.FollowUps) == 0 {
		return
	}
	r.cursors[partition] = owed.Next
	for _, followUp := range owed.FollowUps {
		record := &kgo.Record{Partition: followUp.Partition, Key: followUp.Key, Value: followUp.Value}
		if followUp.Value == nil {
			r.tombstones = append(r.tombstones, record)
		} else {
			r.changes = append(r.changes, record)
		}
	}
	if owed.Settles > 0 {
		r.markers = append(r.markers, marker(partition, change.Settled, owed.Settles))
	}
}
