package indexer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// keepBackingUp goes by the time of the node's last backup, so that restarts neither put one off nor add one.
func (n *Node) keepBackingUp(ctx context.Context) error {
	for ticker := time.Tick(min(n.config.BackupEvery/4+time.Millisecond, time.Minute)); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
		err := n.backUpIfDue(ctx)
		if err == nil {
			n.troubles.Clear(troubleBackup)
		} else if ctx.Err() == nil {
			n.metrics.backupFailures.Inc()
			n.troubles.Raise(troubleBackup,
				fmt.Errorf("the backup failed (%w), and is tried again; check --backup", err))
		}
	}
}

func (n *Node) backUpIfDue(ctx context.Context) error {
	last, err := n.vault.Latest(ctx, n.config.Roster.Name())
	if err != nil {
		return err
	}
	if !last.IsZero() {
		n.metrics.backedUp.Set(float64(last.Unix()))
	}
	h := n.holding()
	loading := !h.placed || !h.assigned.Without(h.serving).Without(h.halted).Empty()
	if loading || n.config.Now().Sub(last) < n.config.BackupEvery {
		return nil
	}
	_, err = n.backUp(ctx)
	return err
}

// backUp leaves out the partitions that are halted, so that a backup of one that has diverged pushes out no good one.
func (n *Node) backUp(ctx context.Context) (*backup.Manifest, error) {
	if err := n.backingUp.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer n.backingUp.Release(1)
	h := n.holding()
	m, err := n.vault.BackUp(ctx, backup.Order{
		Index:      n.index,
		Partitions: h.serving.Within(h.assigned),
		Bookmark:   func(p int32) *kafka.Bookmark { return n.progress.partitions[p].bookmark.Load() },
		Check:      n.checkOnce,
		Node:       n.config.Roster.Name(),
		Time:       n.config.Now(),
		Keep:       n.config.BackupsKept,
	})
	if err != nil {
		return nil, err
	}
	n.metrics.backedUp.Set(float64(m.Time.Unix()))
	n.config.Log.Info("backed up", "backup", m.ID, "partitions", len(m.Partitions))
	return m, n.vault.Prune(ctx, n.config.BackupsKept, n.config.Now())
}

// restore fills empty partitions from backups: the latest, or from the one with the given id back.
// Those that it can't restore, as when the backups can't be reached, stay empty and are read from Kafka.
func (n *Node) restore(ctx context.Context, partitions entity.PartitionSet, id string) error {
	manifests, err := n.vault.List(ctx)
	var restored entity.PartitionSet
	if err == nil {
		manifests = slices.DeleteFunc(manifests, func(m *backup.Manifest) bool { return id != "" && m.ID > id })
		restored, err = n.vault.Restore(ctx, n.index, manifests, partitions, n.checkPatiently)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	n.metrics.moved.WithLabelValues("restored").Add(float64(restored.Len()))
	if err == nil {
		n.config.Log.Info("restored from backups", "partitions", restored.Len(), "of", partitions.Len())
		return nil
	}
	n.config.Log.Warn("could not restore all from backups, so the rest is read from Kafka",
		"partitions", restored.Len(), "of", partitions.Len(), "err", err)
	return errors.Join(n.index.Reload(restored), n.index.Drop(partitions.Without(restored)))
}
