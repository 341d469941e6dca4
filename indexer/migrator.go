package indexer

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// indexFormats has the format of the index at each of the cluster's format levels.
var indexFormats = [format.Highest + 1]int{format.First: 1, format.Digests: 2}

const checkFormatEvery = time.Second

// A migrator brings the index to the format that the cluster's level allows. It has no state of its own, since the
// index records each partition's format.
type migrator struct {
	index *index.Index
	// level returns the cluster's format level.
	level    func() int
	health   *storeHealth
	troubles *trouble.Board
	log      *slog.Logger
}

// run never ends before the context does, since a partition of an earlier format can come from a backup at any time.
func (m *migrator) run(ctx context.Context) {
	ticks := time.Tick(checkFormatEvery)
	for ctx.Err() == nil {
		_ = retryReportingErrors(ctx, m.troubles, troubleMigration, func() error {
			if err := m.migrateWhatIsDue(ctx); err != nil {
				return fmt.Errorf("the index serves, but can't be migrated to its new format: %w", err)
			}
			return nil
		})
		awaitTick(ctx, ticks)
	}
}

func (m *migrator) migrateWhatIsDue(ctx context.Context) error {
	// A node that is paused, or whose disk is full, leaves its store alone.
	mayWrite := func() bool { return ctx.Err() == nil && !m.health.stalled() }
	if !mayWrite() {
		return nil
	}
	if err := m.index.RaiseFormat(indexFormats[m.level()]); err != nil {
		return err
	}
	due := m.index.Unmigrated()
	if due.Empty() {
		return nil
	}
	m.log.Info("migrating the index", "format", m.index.Format(), "partitions", due.Len())
	for partition := range due.All() {
		if !mayWrite() {
			return nil
		}
		if err := m.index.Migrate(partition); err != nil {
			return fmt.Errorf("partition %d: %w", partition, err)
		}
	}
	m.log.Info("migrated the index", "format", m.index.Format())
	return nil
}
