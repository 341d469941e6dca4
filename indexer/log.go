package indexer

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// checkTimeout is how long Kafka gets for one comparison of partitions with the log.
const checkTimeout = 30 * time.Second

// checkOnce is a [history.Check] that fails if Kafka is away.
func (n *Node) checkOnce(ctx context.Context, positions map[int32]history.Position) (*history.Report, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	return history.Against(n.config.Kafka, n.topic)(ctx, positions)
}

// checkPatiently is a [history.Check] that waits for Kafka.
func (n *Node) checkPatiently(ctx context.Context, positions map[int32]history.Position) (*history.Report, error) {
	var report *history.Report
	err := n.outlast(ctx, troubleLog, func() (err error) {
		report, err = n.checkOnce(ctx, positions)
		if err != nil {
			return fmt.Errorf("the index waits for Kafka (%w); check its health and this node's ACLs", err)
		}
		return nil
	})
	return report, err
}

// positions returns those of the partitions that have anything in the store.
func (n *Node) positions(partitions entity.PartitionSet) (map[int32]history.Position, error) {
	positions := make(map[int32]history.Position)
	for p := range partitions.All() {
		checkpoint, ok, err := n.index.Checkpoint(p)
		if err != nil {
			return nil, err
		}
		if ok {
			positions[p] = history.Position{Checkpoint: checkpoint, Bookmark: n.progress.partitions[p].bookmark.Load()}
		}
	}
	return positions, nil
}

// resume takes up the partitions that are in the store.
func (n *Node) resume(ctx context.Context) error {
	stored, err := n.positions(entity.Everywhere)
	if err != nil {
		return n.adviseRebuild(err)
	}
	var partitions entity.PartitionSet
	for p := range stored {
		partitions.Add(p)
	}
	saved := n.loadLedger(partitions)
	for p, position := range stored {
		bookmark := saved.Bookmarks[p]
		if bookmark != nil && bookmark.Next <= position.Offset {
			position.Bookmark = bookmark
			stored[p] = position
			n.progress.partitions[p].bookmark.Store(bookmark)
		}
	}
	report, err := n.checkPatiently(ctx, stored)
	if err != nil {
		return err
	}
	n.update(func(h *holding) { h.caughtUp = saved.CaughtUp })
	for p := range saved.Diverged.Within(partitions).All() {
		n.halt(p, halt{cause: troubleDiverged, reason: errDivergedEarlier, confirmed: true})
	}
	n.hold(partitions.With(saved.CaughtUp), stored, report)
	return nil
}

// acquire takes up partitions that are not in the store, from backups if there are any.
func (n *Node) acquire(ctx context.Context, partitions entity.PartitionSet, backupID string) error {
	// A crash may have cut a restore short.
	if err := n.index.Drop(partitions); err != nil {
		return err
	}
	if n.vault != nil && !n.cannotWrite() {
		if err := n.restore(ctx, partitions, backupID); err != nil {
			return err
		}
	}
	restored, err := n.positions(partitions)
	if err != nil {
		return err
	}
	// What was restored has just been checked, so only the log's bounds are asked for.
	report, err := n.checkPatiently(ctx, nil)
	if err != nil {
		return err
	}
	n.metrics.moved.WithLabelValues("acquired").Add(float64(partitions.Len()))
	n.hold(partitions, restored, report)
	return nil
}

// hold acts on a report. It halts the partitions that have diverged, and makes the others ready to be applied.
func (n *Node) hold(partitions entity.PartitionSet, positions map[int32]history.Position, report *history.Report) {
	n.topicID.CompareAndSwap(nil, &report.TopicID)
	var sound entity.PartitionSet
	for p := range partitions.All() {
		position, stored := positions[p]
		state := &n.progress.partitions[p]
		state.end.Store(report.Ends[p])
		if misfit := report.Misfits[p]; misfit != nil {
			n.halt(p, halt{cause: troubleDiverged, reason: misfit, confirmed: true})
			continue
		}
		if stored && n.staysHalted(p, report) {
			continue
		}
		sound.Add(p)
		state.target.Store(report.Ends[p])
		state.position.Store(max(position.Offset, report.Starts[p]))
		switch {
		case position.Offset <= report.Starts[p]: // The log has no record before the checkpoint to compare.
			state.bookmark.Store(nil)
		case position.Bookmark == nil || position.Bookmark.Next != position.Offset:
			state.bookmark.Store(new(kafka.BookmarkIn(position.Offset, position.Epoch)))
		}
	}
	n.update(func(h *holding) {
		h.held = h.held.With(partitions)
		h.halted = h.halted.Without(sound)
		h.diverged = h.diverged.Without(sound)
	})
}

const (
	// maxProbes bounds the looks for a hole, in one round, that find none.
	maxProbes = 4
	// shortLooks is how often in a row a log must end before what was read of it. A broker that has been cut off can
	// tell of an end long past.
	shortLooks = 3
)

// A logWatch keeps the ends of the log current, steps over holes that no record follows, and notices if the log
// shrinks or the topic is replaced.
type logWatch struct {
	*Node
	// previous is each partition's position at the last look, and short counts the looks that found its log too short.
	previous [entity.Partitions]int64
	short    [entity.Partitions]int
}

func (n *Node) watchLog(ctx context.Context) error {
	watch := &logWatch{Node: n}
	for ticker := time.Tick(membership.Heartbeat); ctx.Err() == nil; {
		watch.look(ctx)
		select {
		case <-ctx.Done():
		case <-ticker:
		}
	}
	return nil
}

func (w *logWatch) look(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	id, err := w.config.Kafka.TopicID(ctx, w.topic)
	if err == nil && id != *w.topicID.Load() {
		w.topicReplaced.Store(true)
		w.progress.Announce()
		return
	}
	look := &probe{at: w.config.Now()}
	look.ends, err = w.config.Kafka.Ends(ctx, w.topic)
	if err != nil {
		w.config.Log.Debug("could not refresh the lag", "err", err)
		return
	}
	// Under a backlog many partitions wait their turn, so probe a few at a time.
	probes := maxProbes
	applied := w.holding().applied()
	for _, i := range rand.Perm(entity.Partitions) {
		p := int32(i)
		state := &w.progress.partitions[p]
		position := state.position.Load()
		if applied.Has(p) && position == w.previous[p] {
			w.checkLength(p, look.ends[p])
			if position < state.end.Load() && probes > 0 && !w.skipHole(ctx, p, position) {
				probes--
			}
		} else {
			w.short[p] = 0
		}
		w.previous[p] = position
		raise(&state.end, look.ends[p])
	}
	w.promote(look)
	if w.keepsUp() {
		w.troubles.Clear(troubleFetch)
	}
	w.progress.Announce()
}

// checkLength finds a loss that no fetch would: that of the one record at which the consumer starts.
func (w *logWatch) checkLength(p int32, end int64) {
	if w.previous[p] <= end {
		w.short[p] = 0
		return
	}
	w.short[p]++
	if w.short[p] >= shortLooks {
		w.suspect(p, errors.New("the log has become shorter"))
	}
}

func (w *logWatch) skipHole(ctx context.Context, p int32, position int64) (skipped bool) {
	next := w.config.Kafka.SkipHole(ctx, w.topic, p, position)
	// The position may have been set back meanwhile, by a restore.
	w.progress.partitions[p].position.CompareAndSwap(position, next)
	return next != position
}
