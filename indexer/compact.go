package indexer

import (
	"context"
	"fmt"
	"time"
)

// To delete an activity only puts a newer value in front of its text. The engine drops the old one when it happens to
// rewrite that file, which in a quiet store is never. So the node has all files rewritten now and then.
//
// A round can miss text that a backup or an export still had in view, and the next one gets it. So two rounds must
// fit in the week that the manual promises.
const (
	compactEvery      = 3 * 24 * time.Hour
	retryCompactAfter = time.Hour
)

// keepCompacting goes by the time in the ledger, so that restarts neither put a round off nor add one.
func (n *Node) keepCompacting(ctx context.Context) error {
	var failedAt time.Time
	due := func() bool {
		now := n.config.Now()
		overdue := now.Sub(*n.ledger.compacted.Load()) >= compactEvery
		return overdue && now.Sub(failedAt) >= retryCompactAfter && !n.cannotWrite()
	}
	for ticker := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
		if !due() {
			continue
		}
		if err := n.compact(ctx); err != nil && ctx.Err() == nil {
			failedAt = n.config.Now()
			n.troubles.Raise(troubleStoreFiles, fmt.Errorf("deleted text stays in the files of %s, which could not be "+
				"compacted (%w); free some space, and run `tideline admin compact` or wait an hour", n.config.Dir, err))
		}
	}
}

func (n *Node) compact(ctx context.Context) error {
	if err := n.compacting.Acquire(ctx, 1); err != nil {
		return err
	}
	defer n.compacting.Release(1)
	began := n.config.Now()
	if err := n.store.Compact(ctx); err != nil {
		return err
	}
	n.ledger.compacted.Store(&began)
	n.flushSoon()
	n.troubles.Clear(troubleStoreFiles)
	n.config.Log.Info("compacted the index", "took", n.config.Now().Sub(began))
	return nil
}
