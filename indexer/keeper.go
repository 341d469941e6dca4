package indexer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A keeper makes what the node holds follow what it is assigned, and what the log is. It alone starts and stops the
// consumer, drops partitions, and ends halts.
type keeper struct {
	*Node
	consumer consumer
	started  time.Time
	// retired is when the retiring partitions became so.
	retired time.Time

	// compared are the diverged partitions as of the last comparison with the log, which was at comparedAt.
	// The next is due after comparePause, or sooner if they change.
	compared     entity.PartitionSet
	comparedAt   time.Time
	comparePause time.Duration
}

const (
	// retirement is how long a partition still answers brokers that have not heard of its next owner.
	retirement = 2 * membership.Heartbeat
	// introductions is how long a node that has started listens for the others before it concludes that there are none.
	introductions = 2 * membership.Heartbeat

	minComparePause = time.Second
	maxComparePause = time.Minute
)

func (n *Node) keep(ctx context.Context) error {
	k := &keeper{Node: n, started: n.config.Now()}
	defer n.appliers.await(entity.Everywhere)
	defer k.consumer.stop()
	for ticker := time.Tick(membership.Heartbeat / 4); ctx.Err() == nil; {
		moved := n.progress.Changed()
		if err := k.reconcile(ctx); err != nil {
			k.fail(ctx, err)
			moved = nil // So the next attempt waits for the ticker.
		}
		n.promote(nil)
		k.consumeWhatIsHeld(ctx)
		select {
		case <-ctx.Done():
		case order := <-n.reloads:
			order.done <- k.reload(ctx, order)
		case <-moved:
		case <-ticker:
			k.review(ctx)
		}
	}
	return nil
}

// fail takes an error that can only be the store's, since Kafka is waited for and backups are done without.
func (k *keeper) fail(ctx context.Context, err error) {
	if ctx.Err() == nil {
		k.storeFailed(err, entity.PartitionSet{})
	}
}

func (k *keeper) consumeWhatIsHeld(ctx context.Context) {
	if applied := k.holding().applied(); applied != k.consumer.partitions {
		k.consumer.start(ctx, applied, k.consume)
	}
}

// reconcile acquires, retires and drops partitions until nothing is due.
func (k *keeper) reconcile(ctx context.Context) error {
	for {
		h := k.holding()
		missing := h.assigned.Without(h.held)
		surplus := h.held.Without(h.assigned).Without(h.diverged).Within(k.takenOver())
		var err error
		switch {
		case !h.placed:
			return nil
		case !missing.Empty():
			err = k.acquire(ctx, missing, "")
		case surplus.Within(h.serving.With(h.retiring)) != h.retiring:
			k.retired = k.config.Now()
			k.update(func(h *holding) { h.retire(surplus) })
		case !surplus.Empty() && k.config.Now().Sub(k.retired) >= retirement:
			err = k.drop(ctx, surplus)
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (k *keeper) drop(ctx context.Context, partitions entity.PartitionSet) error {
	k.config.Log.Info("dropping partitions", "partitions", partitions)
	k.metrics.moved.WithLabelValues("dropped").Add(float64(partitions.Len()))
	k.consumer.stop()
	k.update(func(h *holding) { *h = h.without(partitions) })
	k.consumeWhatIsHeld(ctx)
	k.appliers.await(partitions)
	k.update(func(h *holding) { *h = h.without(partitions) }) // What was still being applied may have halted.
	for p := range partitions.All() {
		k.progress.partitions[p].bookmark.Store(nil)
	}
	defer k.flushSoon()
	return k.index.Drop(partitions)
}

// review does what is due by the clock.
func (k *keeper) review(ctx context.Context) {
	diverged := k.holding().diverged
	if diverged != k.compared {
		k.comparePause = minComparePause
	}
	replaced := k.topicReplaced.Load()
	due := k.config.Now().Sub(k.comparedAt) >= k.comparePause
	if replaced || due && !diverged.Empty() {
		if err := k.compare(ctx, replaced); err != nil && ctx.Err() == nil {
			k.config.Log.Warn("could not compare the index with the log", "err", err)
		}
		k.comparedAt = k.config.Now()
		k.comparePause = min(2*k.comparePause, maxComparePause)
	}
	k.compared = k.holding().diverged
	k.showHalts()
	if k.config.Now().Sub(k.started) >= introductions {
		k.chooseStandIns()
	}
}

// compare checks the partitions that have diverged against the log, or all of them if the topic has been replaced.
func (k *keeper) compare(ctx context.Context, replaced bool) error {
	partitions := k.holding().diverged
	if replaced {
		k.topicReplaced.Store(false) // If this fails, the next look at the log sets it again.
		k.consumer.stop()
		partitions = k.holding().held
	}
	k.appliers.await(partitions)
	positions, err := k.positions(partitions)
	if err != nil {
		return err
	}
	report, err := k.checkOnce(ctx, positions)
	if err != nil {
		return err
	}
	if replaced {
		k.topicID.Store(&report.TopicID)
	}
	k.hold(partitions, positions, report)
	if k.holding().diverged != partitions {
		k.consumer.stop() // It may have been started before the halt, and would then not know that it has ended.
	}
	k.flushSoon()
	return nil
}

// A reloadOrder is an operator's order to drop partitions and load them again.
type reloadOrder struct {
	partitions entity.PartitionSet
	// backup is the latest that may be used, or empty for any.
	backup string
	// halted restricts the order to partitions that are halted. Only such an order drops one that has diverged.
	halted bool
	done   chan<- error
}

var errLastCopy = errors.New("that may be the last copy of what Kafka has lost")

func (k *keeper) reload(ctx context.Context, order reloadOrder) error {
	h := k.holding()
	partitions := order.partitions.Within(h.held)
	if order.halted {
		partitions = partitions.Within(h.halted)
	} else if diverged := partitions.Within(h.diverged); !diverged.Empty() {
		return fmt.Errorf("the index does not match Kafka in %s, and %w", namePartitions(diverged), errLastCopy)
	}
	if partitions.Empty() {
		return nil
	}
	k.config.Log.Warn("loading partitions again on an operator's order", "partitions", partitions)
	err := k.drop(ctx, partitions)
	k.showHalts()
	if err == nil {
		err = k.acquire(ctx, partitions.Within(h.assigned), order.backup)
	}
	if err != nil {
		k.fail(ctx, err)
	}
	return err
}
