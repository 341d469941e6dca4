package indexer

import (
	"context"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// sessionPause keeps sessions that end at once from following each other in a tight loop.
const sessionPause = 100 * time.Millisecond

// A consumer reads some partitions of the timelines topic and has them applied, in one [session] after another.
//
// When the partitions change, it stops its goroutine and starts another. That is simpler than to tell which buffered
// fetches still count. Only the reconciler calls consume and stop, so they need no lock.
type consumer struct {
	topic      *timelinesTopic
	index      *index.Index
	partitions *partitionTable
	progress   *progress
	halts      *halts
	health     *storeHealth
	applier    *applier
	pool       *applyPool
	troubles   *trouble.Board

	// consuming are the partitions of the goroutine that is running, which cancel ends.
	consuming entity.PartitionSet
	cancel    context.CancelFunc
	running   sync.WaitGroup
}

// consume makes the given partitions those that are read, until the context ends.
func (c *consumer) consume(ctx context.Context, partitions entity.PartitionSet) {
	if partitions == c.consuming {
		return
	}
	c.stop()
	ctx, c.cancel = context.WithCancel(ctx)
	c.consuming = partitions
	c.running.Go(func() { c.runSessions(ctx, partitions) })
}

// stop returns once no further job will be started. It does not wait for those that are running in the pool.
func (c *consumer) stop() {
	if c.cancel != nil {
		c.cancel()
	}
	c.running.Wait()
	c.consuming = entity.PartitionSet{}
}

func (c *consumer) runSessions(ctx context.Context, partitions entity.PartitionSet) {
	mayWrite := func() bool { return !c.health.stalled() }
	for {
		err := c.progress.changed.Await(ctx, mayWrite)
		if err != nil || ctx.Err() != nil {
			return
		}
		earliestNext := time.After(sessionPause)
		err = c.runSession(ctx, partitions.Without(c.partitions.state().Halted))
		if err != nil {
			c.health.storeFailed(err)
		}
		awaitTick(ctx, earliestNext)
	}
}
