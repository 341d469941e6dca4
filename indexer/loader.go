package indexer

import (
	"context"

	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A loader takes partitions up, from the store or from backups, and removes them again. No partition is applied before
// the loader has compared it with the log.
//
// [Open] uses it first, and then only the reconciler, which sees to it that those partitions are not being applied.
type loader struct {
	dir    string
	index  *index.Index
	ledger *ledgerFile
	// backups is nil on a node without backups.
	backups    *backups
	topic      *timelinesTopic
	partitions *partitionTable
	progress   *progress
	halts      *halts
	health     *storeHealth
	flushes    wakeup.Trigger
	counters   *counters
}

// resume takes up the partitions that are in the store.
func (l *loader) resume(ctx context.Context) error {
	positions, err := l.progress.stored(l.index, entity.Everywhere)
	if err != nil {
		return adviseRebuild(err, l.dir)
	}
	var stored entity.PartitionSet
	for partition := range positions {
		stored.Add(partition)
	}
	saved := l.ledger.load(stored)
	l.restoreBookmarks(positions, saved.Bookmarks)
	report, err := l.topic.checkWithRetries(ctx, positions)
	if err != nil {
		return err
	}

	l.partitions.update(func(m *handover.Machine) { m.Remember(saved.CaughtUp) })
	for partition := range saved.Diverged.Within(stored).All() {
		l.halts.confirm(partition, errDivergedEarlier)
	}
	// A partition that caught up with an empty log has nothing in the store, and is held all the same.
	l.hold(stored.With(saved.CaughtUp), positions, report)
	return nil
}

// restoreBookmarks adds the ledger's bookmarks to the positions, except any that is ahead of its checkpoint.
func (l *loader) restoreBookmarks(positions storedPositions, bookmarks map[int32]*kafka.Bookmark) {
	for partition, position := range positions {
		bookmark := bookmarks[partition]
		if bookmark == nil || bookmark.Next > position.Offset {
			continue
		}
		position.Bookmark = bookmark
		positions[partition] = position
		l.progress.of(partition).bookmark.Store(bookmark)
	}
}

// acquire takes up partitions that the node does not hold, from backups if there are any. A backup's id, if not empty,
// names the latest that may be used.
func (l *loader) acquire(ctx context.Context, partitions entity.PartitionSet, backupID string) error {
	// A crash may have cut a restore short.
	if err := l.index.Drop(partitions); err != nil {
		return err
	}
	if l.backups != nil && !l.health.cannotWrite() {
		if err := l.backups.restore(ctx, partitions, backupID); err != nil {
			return err
		}
	}
	restored, err := l.progress.stored(l.index, partitions)
	if err != nil {
		return err
	}
	// What was restored has just been checked, so only the log's bounds are asked for.
	report, err := l.topic.checkWithRetries(ctx, nil)
	if err != nil {
		return err
	}
	l.counters.countMove("acquired", partitions)
	l.hold(partitions, restored, report)
	return nil
}

// recheck compares held partitions with the log again, which confirms or ends their halts. If the topic has been
// replaced, the node applies the new one from now on.
func (l *loader) recheck(ctx context.Context, partitions entity.PartitionSet, topicReplaced bool) error {
	positions, err := l.progress.stored(l.index, partitions)
	if err != nil {
		return err
	}
	report, err := l.topic.check(ctx, positions)
	if err != nil {
		return err
	}
	if topicReplaced {
		l.topic.id.Store(&report.TopicID)
	}
	l.hold(partitions, positions, report)
	l.flushes.Fire()
	return nil
}

// hold acts on a report. It halts the partitions that have diverged, and makes the others ready to be applied.
func (l *loader) hold(partitions entity.PartitionSet, positions storedPositions, report *history.Report) {
	l.topic.id.CompareAndSwap(nil, &report.TopicID)
	var sound entity.PartitionSet
	for partition := range partitions.All() {
		l.progress.of(partition).end.Store(report.Ends[partition])
		if misfit := report.Misfits[partition]; misfit != nil {
			l.halts.confirm(partition, misfit)
			continue
		}
		position, stored := positions[partition]
		if stored && l.halts.staysHalted(partition, report) {
			continue
		}
		sound.Add(partition)
		l.setProgress(partition, position, report)
	}
	l.partitions.update(func(m *handover.Machine) { m.Hold(partitions, sound) })
}

// setProgress sets where a partition goes on from, and the target at which it has caught up.
func (l *loader) setProgress(partition int32, position history.Position, report *history.Report) {
	start := report.Starts[partition]
	current := l.progress.of(partition)
	current.target.Store(report.Ends[partition])
	current.position.Store(max(position.Offset, start))
	switch {
	case position.Offset <= start: // The log has no record before the checkpoint to compare.
		current.bookmark.Store(nil)
	case !position.BookmarksCheckpoint():
		current.bookmark.Store(new(kafka.BookmarkIn(position.Offset, position.Epoch)))
	}
}

// remove deletes the data of partitions that have been released.
func (l *loader) remove(partitions entity.PartitionSet) error {
	for partition := range partitions.All() {
		l.progress.of(partition).bookmark.Store(nil)
	}
	defer l.flushes.Fire()
	return l.index.Drop(partitions)
}
