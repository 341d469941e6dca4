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
)

// An outboxWriter writes the follow-ups in the index's outboxes to the timelines topic.
//
// A follow-up stays in the outbox until the node reads back the marker that settles it. So that it isn't written
// again and again meanwhile, the writer keeps a cursor in each outbox. But "I have written this" must never stand for
// "this will be settled", or a write that waits would wait for ever. The marker can be lost with the tail of the log.
// Compaction can also replace it with a lower one from a slower replica, which a partition that is loaded again
// then finds. So a cursor ends when its partition is loaded again, and when its marker is long overdue. To write a
// follow-up twice is harmless.
type outboxWriter struct {
	node *Node
	log  *logWriter
	// written is, by partition, how far the outbox has been written, and when.
	written [entity.Partitions]struct {
		cursor index.OutboxCursor
		at     time.Time
	}
}

const (
	// maxFollowUps bounds one round of writing.
	maxFollowUps = 1 << 16
	// markerOverdue is how long a node that has read the whole log waits for its own marker.
	markerOverdue = 15 * time.Second

	troubleOutbox = "outbox"
)

func (n *Node) writeOutbox(ctx context.Context, log *logWriter) {
	w := &outboxWriter{node: n, log: log}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ctx.Err() == nil {
		moved := n.progress.Changed()
		var more bool
		_ = n.outlast(ctx, troubleOutbox, func() (err error) {
			more, err = w.writeRound(ctx)
			if err != nil {
				return fmt.Errorf("deletes and edits don't reach about timelines, and writes that wait time out: %w", err)
			}
			return nil
		})
		if more {
			continue
		}
		select {
		case <-moved:
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

// writeRound writes in three steps, each after Kafka has the one before. A version must not be retired while it is
// the only evidence of a change that is owed. The cursors move only once all three have succeeded.
func (w *outboxWriter) writeRound(ctx context.Context) (more bool, _ error) {
	var changes, tombstones, markers []*kgo.Record
	reached := make(map[int32]index.OutboxCursor)
	// Most of what a node finds while it catches up is settled further down the log.
	for p := range w.node.holding().following.All() {
		room := maxFollowUps - len(changes) - len(tombstones)
		if room <= 0 || !w.node.index.Owes(p, math.MaxInt64) {
			continue
		}
		owed, err := w.node.index.Owed(p, w.cursor(p), room)
		if err != nil {
			return false, err
		}
		if len(owed.FollowUps) == 0 {
			continue
		}
		reached[p] = owed.Next
		for _, f := range owed.FollowUps {
			r := &kgo.Record{Partition: f.Partition, Key: f.Key, Value: f.Value}
			if f.Value != nil {
				changes = append(changes, r)
			} else {
				tombstones = append(tombstones, r)
			}
		}
		if owed.Settles > 0 {
			markers = append(markers, marker(p, change.Settled, owed.Settles))
		}
	}
	if len(reached) == 0 {
		return false, nil
	}
	for _, step := range [][]*kgo.Record{changes, tombstones, markers} {
		if err := w.log.write(ctx, step); err != nil {
			return false, err
		}
	}
	for p, cursor := range reached {
		w.written[p].cursor = cursor
		w.written[p].at = w.node.config.Now()
	}
	count := len(changes) + len(tombstones)
	w.node.metrics.followUps.Add(float64(count))
	return count >= maxFollowUps, nil
}

// cursor returns where to go on in a partition's outbox.
func (w *outboxWriter) cursor(p int32) index.OutboxCursor {
	written := &w.written[p]
	if w.node.config.Now().Sub(written.at) < markerOverdue {
		return written.cursor
	}
	if lag, _ := w.node.progress.lag(entity.Range(p, p+1)); lag > 0 {
		return written.cursor // The marker may be among what is yet to be read.
	}
	return index.OutboxCursor{}
}
