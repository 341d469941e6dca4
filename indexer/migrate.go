package indexer

import (
	"context"
	"fmt"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/format"
)

// indexFormats has the format of the index at each of the cluster's format levels.
var indexFormats = [format.Highest + 1]int{format.First: 1, format.Digests: 2}

// migrate keeps the index at the format that the cluster's level allows. It never ends before the context does,
// since a partition of an earlier format can come from a backup at any time.
func (n *Node) migrate(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		_ = n.outlast(ctx, "migration", func() error {
			if err := n.migrateWhatIsDue(ctx); err != nil {
				return fmt.Errorf("the index serves, but can't be migrated to its new format: %w", err)
			}
			return nil
		})
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (n *Node) migrateWhatIsDue(ctx context.Context) error {
	// A node that is paused, or whose disk is full, leaves its store alone.
	mayWrite := func() bool { return ctx.Err() == nil && n.stalled() == "" }
	if !mayWrite() {
		return nil
	}
	if err := n.index.RaiseFormat(indexFormats[n.config.Roster.FormatLevel()]); err != nil {
		return err
	}
	due := n.index.Unmigrated()
	if due.Empty() {
		return nil
	}
	n.config.Log.Info("migrating the index", "format", n.index.Format(), "partitions", due.Len())
	for p := range due.All() {
		if !mayWrite() {
			return nil
		}
		if err := n.index.Migrate(p); err != nil {
			return fmt.Errorf("partition %d: %w", p, err)
		}
	}
	n.config.Log.Info("migrated the index", "format", n.index.Format())
	return nil
}
