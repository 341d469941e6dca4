package indexer

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

const (
	compactEvery         = 3 * 24 * time.Hour
	retryCompactAfter    = time.Hour
	checkCompactionEvery = time.Second
)

// A compactor has all of the store's files rewritten now and then.
//
// To delete an activity only puts a newer value in front of its text. The engine drops the old one when it happens to
// rewrite that file, which in a quiet store is never.
//
// A round can miss text that a backup or an export still had in view, and the next one gets it. So two rounds must fit
// in the week that the manual promises.
type compactor struct {
	store    store.Store
	dir      string
	ledger   *ledgerFile
	flushes  wakeup.Trigger
	health   *storeHealth
	troubles *trouble.Board
	now      func() time.Time
	log      *slog.Logger

	// oneAtATime is held for a round, whether the schedule or an operator has started it.
	oneAtATime *semaphore.Weighted
}

// run goes by the time in the ledger, so that restarts neither put a round off nor add one.
func (c *compactor) run(ctx context.Context) {
	var failedAt time.Time
	ticks := time.Tick(checkCompactionEvery)
	for awaitTick(ctx, ticks) {
		now := c.now()
		due := now.Sub(c.ledger.lastCompaction()) >= compactEvery
		failedLately := now.Sub(failedAt) < retryCompactAfter
		if !due || failedLately || c.health.cannotWrite() {
			continue
		}
		err := c.compact(ctx)
		if err != nil && ctx.Err() == nil {
			failedAt = c.now()
			c.troubles.Raise(troubleCompaction, fmt.Errorf("deleted text stays in the files of %s, which could not be "+
				"compacted (%w); free some space, and run `tideline admin compact` or wait an hour", c.dir, err))
		}
	}
}

// compact runs one round.
func (c *compactor) compact(ctx context.Context) error {
	if err := c.oneAtATime.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.oneAtATime.Release(1)
	began := c.now()
	if err := c.store.Compact(ctx); err != nil {
		return err
	}
	c.ledger.setLastCompaction(began)
	c.flushes.Fire()
	c.troubles.Clear(troubleCompaction)
	c.log.Info("compacted the index", "took", c.now().Sub(began))
	return nil
}
