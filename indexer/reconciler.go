package indexer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

const (
	reviewEvery = membership.Heartbeat / 4
	// discoveryTime is how long a node that has started listens for the others before it concludes that there are none.
	discoveryTime = 2 * membership.Heartbeat

	minRecheckPause = time.Second
	maxRecheckPause = time.Minute
)

// A reconciler carries out the hand-over's actions, so that the node holds what it is assigned. It alone starts and
// stops the consumer, acquires and drops partitions, and ends halts. So none of those can overlap with another.
//
// All its state belongs to the goroutine of [reconciler.run]. Others reach it through [reconciler.requestReload].
type reconciler struct {
	consumer   *consumer
	loader     *loader
	topic      *timelinesTopic
	partitions *partitionTable
	progress   *progress
	halts      *halts
	health     *storeHealth
	counters   *counters
	now        func() time.Time
	log        *slog.Logger
	reloads    chan reloadRequest

	startedAt time.Time
	// knownDiverged are the partitions that had diverged as of the last review. They are compared with the log again
	// recheckPause after recheckedAt. The pause doubles each time, and starts over when they change.
	knownDiverged entity.PartitionSet
	recheckedAt   time.Time
	recheckPause  time.Duration
}

// run returns once the context has ended and nothing is being applied.
func (r *reconciler) run(ctx context.Context) {
	r.startedAt = r.now()
	ticks := time.Tick(reviewEvery)
	for ctx.Err() == nil {
		changed := r.progress.changed.Changed()
		if err := r.reconcile(ctx); err != nil {
			r.reportFailure(ctx, err)
			changed = nil // So the next attempt waits for a tick.
		}
		r.consumeWhatIsApplied(ctx)
		select {
		case <-ctx.Done():
		case request := <-r.reloads:
			request.done <- r.reload(ctx, request.order)
		case <-changed:
		case <-ticks:
			r.review(ctx)
		}
	}
	r.consumer.stop()
	r.consumer.pool.awaitIdle(entity.Everywhere)
}

// reportFailure takes an error that can only be the store's, since Kafka is waited for and backups are done without.
func (r *reconciler) reportFailure(ctx context.Context, err error) {
	if ctx.Err() == nil {
		r.health.storeFailed(err)
	}
}

func (r *reconciler) consumeWhatIsApplied(ctx context.Context) {
	r.consumer.consume(ctx, r.partitions.state().Applied())
}

// reconcile steps the hand-over until no action is due.
func (r *reconciler) reconcile(ctx context.Context) error {
	for {
		action := r.partitions.step(nil)
		var err error
		switch {
		case !action.Acquire.Empty():
			err = r.loader.acquire(ctx, action.Acquire, "")
		case !action.Drop.Empty():
			err = r.drop(ctx, action.Drop)
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// drop stops answering for some partitions, and removes them once nothing applies to them. The others go on meanwhile.
func (r *reconciler) drop(ctx context.Context, partitions entity.PartitionSet) error {
	r.log.Info("dropping partitions", "partitions", partitions)
	r.counters.countMove("dropped", partitions)
	r.consumer.stop()
	r.partitions.release(partitions)
	r.consumeWhatIsApplied(ctx)
	r.consumer.pool.awaitIdle(partitions)
	r.partitions.release(partitions) // A job that was still running may have halted its partition.
	return r.loader.remove(partitions)
}

// review does what is due by the clock.
func (r *reconciler) review(ctx context.Context) {
	r.recheckIfDue(ctx)
	r.halts.updateTroubles()
	if r.now().Sub(r.startedAt) >= discoveryTime {
		r.partitions.chooseStandIns(r.health.cannotWrite())
	}
}

func (r *reconciler) recheckIfDue(ctx context.Context) {
	diverged := r.partitions.state().Diverged
	if diverged != r.knownDiverged {
		r.recheckPause = minRecheckPause
	}
	topicReplaced := r.topic.replaced.Load()
	due := !diverged.Empty() && r.now().Sub(r.recheckedAt) >= r.recheckPause
	if topicReplaced || due {
		err := r.recheck(ctx, topicReplaced)
		if err != nil && ctx.Err() == nil {
			r.log.Warn("could not compare the index with the log", "err", err)
		}
		r.recheckedAt = r.now()
		r.recheckPause = min(2*r.recheckPause, maxRecheckPause)
	}
	r.knownDiverged = r.partitions.state().Diverged
}

// recheck compares the partitions that have diverged with the log, or all of them if the topic has been replaced.
func (r *reconciler) recheck(ctx context.Context, topicReplaced bool) error {
	partitions := r.partitions.state().Diverged
	if topicReplaced {
		r.topic.replaced.Store(false) // If the comparison fails, the log watch sets it again.
		r.consumer.stop()
		partitions = r.partitions.state().Held
	}
	r.consumer.pool.awaitIdle(partitions)
	if err := r.loader.recheck(ctx, partitions, topicReplaced); err != nil {
		return err
	}
	if r.partitions.state().Diverged != partitions {
		// The consumer may have been started before the halt. It would then see no change in its partitions, and its
		// session would go on without those that were halted.
		r.consumer.stop()
	}
	return nil
}

// A reloadOrder is an operator's order to drop partitions and load them again.
type reloadOrder struct {
	partitions entity.PartitionSet
	// backupID names the latest backup that may be used, or is empty for any.
	backupID string
	// onlyHalted restricts the order to partitions that are halted. Only such an order drops one that has diverged.
	onlyHalted bool
}

type reloadRequest struct {
	order reloadOrder
	done  chan<- error
}

var errLastCopy = errors.New("that may be the last copy of what Kafka has lost")

// requestReload has the reconciler's goroutine carry out an order. Once that has begun, it waits for the outcome even
// if the context ends.
func (r *reconciler) requestReload(ctx context.Context, order reloadOrder) error {
	done := make(chan error, 1)
	select {
	case r.reloads <- reloadRequest{order: order, done: done}:
		return <-done
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *reconciler) reload(ctx context.Context, order reloadOrder) error {
	state := r.partitions.state()
	partitions := order.partitions.Within(state.Held)
	diverged := partitions.Within(state.Diverged)
	if !order.onlyHalted && !diverged.Empty() {
		return fmt.Errorf("the index does not match Kafka in %s, and %w", namePartitions(diverged), errLastCopy)
	}
	if order.onlyHalted {
		partitions = partitions.Within(state.Halted)
	}
	if partitions.Empty() {
		return nil
	}

	r.log.Warn("loading partitions again on an operator's order", "partitions", partitions)
	err := r.drop(ctx, partitions)
	r.halts.updateTroubles()
	if err != nil {
		r.reportFailure(ctx, err)
		return err
	}
	if err := r.loader.acquire(ctx, partitions.Within(state.Assigned), order.backupID); err != nil {
		r.reportFailure(ctx, err)
		return err
	}
	return nil
}
