package indexer

import (
	"context"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/internal/entity"
)

// keepBackingUp goes by the time of the node's last backup, so that restarts neither put one off nor add one.
func (n *Node) keepBackingUp(ctx context.Context) error {
	for ticker := time.Tick(min(n.config.BackupEvery/4+time.Millisecond, time.Minute)); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
		last, err := n.vault.Latest(ctx, n.config.Roster.Name())
		if !last.IsZero() {
			n.metrics.backedUp.Set(float64(last.Unix()))
		}
		if err == nil && n.Ready() == nil && n.config.Now().Sub(last) >= n.config.BackupEvery {
			_, err = n.backUp(ctx)
		}
		if err != nil && ctx.Err() == nil {
			n.metrics.backupFailures.Inc()
			n.config.Log.Error("the backup failed", "err", err)
		}
	}
}

func (n *Node) backUp(ctx context.Context) (*backup.Manifest, error) {
	n.backingUp.Lock()
	defer n.backingUp.Unlock()
	h := n.holding()
	m, err := n.vault.BackUp(ctx, n.index, h.serving.Within(h.assigned), n.config.Roster.Name(), n.config.Now())
	if err != nil {
		return nil, err
	}
	n.metrics.backedUp.Set(float64(m.Time.Unix()))
	n.config.Log.Info("backed up", "backup", m.ID, "partitions", len(m.Partitions))
	return m, n.vault.Prune(ctx, n.config.BackupsKept, n.config.Now())
}

// restore fills empty partitions from backups: the latest, or from the one with the given id back.
// If the backups can't be reached it restores nothing, for Kafka has it all.
func (n *Node) restore(ctx context.Context, partitions entity.PartitionSet, id string, log *bounds) error {
	manifests, err := n.vault.List(ctx)
	var restored entity.PartitionSet
	if err == nil {
		manifests = slices.DeleteFunc(manifests, func(m *backup.Manifest) bool { return id != "" && m.ID > id })
		restored, err = n.vault.Restore(ctx, n.index, manifests, partitions, log.fits)
	}
	if err != nil {
		n.config.Log.Error("could not restore from backups, so all is read from Kafka", "err", err)
		return n.index.Drop(partitions)
	}
	n.metrics.moved.WithLabelValues("restored").Add(float64(restored.Len()))
	n.config.Log.Info("restored from backups", "partitions", restored.Len(), "of", partitions.Len())
	return nil
}

// A restoreOrder is an operator's order to drop partitions and load them again.
type restoreOrder struct {
	partitions entity.PartitionSet
	backup     string
	done       chan<- error
}

func (n *Node) restoreAgain(ctx context.Context, order restoreOrder) error {
	partitions := order.partitions.Within(n.holding().held)
	err := n.drop(partitions)
	if err == nil {
		err = n.acquire(ctx, partitions, order.backup)
	}
	order.done <- err
	return err
}
