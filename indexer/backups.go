package indexer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// backups decides when the node backs up and which partitions, and restores for the loader. What it knows of earlier
// backups it reads from the repository each time, so any goroutine may use it.
type backups struct {
	repository *backup.Repository
	// every is the time between scheduled backups, or zero for none.
	every time.Duration
	// kept is how many backups of each partition stay.
	kept       int
	node       string
	index      *index.Index
	topic      *timelinesTopic
	partitions *partitionTable
	progress   *progress
	counters   *counters
	troubles   *trouble.Board
	now        func() time.Time
	log        *slog.Logger

	// oneAtATime is held for a backup, whether the schedule or an operator has started it.
	oneAtATime *semaphore.Weighted
}

// run goes by the time of the node's last backup, so that restarts neither put one off nor add one.
func (b *backups) run(ctx context.Context) {
	if b.every <= 0 {
		return
	}
	ticks := time.Tick(min(b.every/4+time.Millisecond, time.Minute))
	for awaitTick(ctx, ticks) {
		err := b.backUpIfDue(ctx)
		switch {
		case err == nil:
			b.troubles.Clear(troubleBackup)
		case ctx.Err() == nil:
			b.counters.backupFailures.Inc()
			b.troubles.Raise(troubleBackup,
				fmt.Errorf("the backup failed (%w), and is tried again; check --backup", err))
		}
	}
}

func (b *backups) backUpIfDue(ctx context.Context) error {
	last, err := b.repository.Latest(ctx, b.node)
	if err != nil {
		return err
	}
	if !last.IsZero() {
		b.counters.lastBackup.Set(float64(last.Unix()))
	}
	state := b.partitions.state()
	loading := state.Assigned.Without(state.Serving).Without(state.Halted)
	if !state.Placed || !loading.Empty() || b.now().Sub(last) < b.every {
		return nil
	}
	_, err = b.backUp(ctx)
	return err
}

// backUp saves the partitions that the node is assigned and serves. That leaves out the halted ones, so that a backup
// of one that has diverged pushes out no good one.
func (b *backups) backUp(ctx context.Context) (*backup.Manifest, error) {
	if err := b.oneAtATime.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer b.oneAtATime.Release(1)
	state := b.partitions.state()
	manifest, err := b.repository.BackUp(ctx, backup.Request{
		Index:      b.index,
		Partitions: state.Serving.Within(state.Assigned),
		Bookmark:   func(partition int32) *kafka.Bookmark { return b.progress.of(partition).bookmark.Load() },
		Check:      b.topic.check,
		Node:       b.node,
		Time:       b.now(),
		Keep:       b.kept,
	})
	if err != nil {
		return nil, err
	}
	b.counters.lastBackup.Set(float64(manifest.Time.Unix()))
	b.log.Info("backed up", "backup", manifest.ID, "partitions", len(manifest.Partitions))
	return manifest, b.repository.Prune(ctx, b.kept, b.now())
}

// restore fills empty partitions from backups. An id, if not empty, names the latest that may be used. The partitions
// that it can't restore, as when the backups can't be reached, stay empty and are read from Kafka. So its error is the
// store's or the context's.
func (b *backups) restore(ctx context.Context, partitions entity.PartitionSet, id string) error {
	restored, err := b.fill(ctx, partitions, id)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	b.counters.countMove("restored", restored)
	if err != nil {
		b.log.Warn("could not restore all from backups, so the rest is read from Kafka",
			"partitions", restored.Len(), "of", partitions.Len(), "err", err)
		reloadErr := b.index.Reload(restored)
		dropErr := b.index.Drop(partitions.Without(restored)) // These may be half filled.
		return errors.Join(reloadErr, dropErr)
	}
	b.log.Info("restored from backups", "partitions", restored.Len(), "of", partitions.Len())
	return nil
}

func (b *backups) fill(ctx context.Context, partitions entity.PartitionSet, id string) (entity.PartitionSet, error) {
	manifests, err := b.repository.List(ctx)
	if err != nil {
		return entity.PartitionSet{}, err
	}
	if id != "" {
		manifests = slices.DeleteFunc(manifests, func(m *backup.Manifest) bool { return m.ID > id })
	}
	return b.repository.Restore(ctx, b.index, manifests, partitions, b.topic.checkWithRetries)
}

// leftOut returns the partitions that the node is assigned and offers, but does not back up.
func (b *backups) leftOut() entity.PartitionSet {
	state := b.partitions.state()
	return state.StandIn.Within(state.Assigned)
}

// verify returns what is wrong with a backup, or else an error that kept it from finding out.
func (b *backups) verify(ctx context.Context, manifest *backup.Manifest) (fault, err error) {
	return b.repository.Verify(ctx, manifest, b.topic.check)
}
