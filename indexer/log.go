package indexer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/roster"
)

// bounds are where each partition of the log starts and ends.
type bounds struct {
	*Node
	starts, ends kafka.Offsets
}

func (n *Node) bounds(ctx context.Context) (*bounds, error) {
	b := &bounds{Node: n}
	return b, kafka.Retry(ctx, func() (err error) {
		b.starts, b.ends, err = n.config.Kafka.Bounds(ctx, n.topic)
		return err
	})
}

var errAhead = errors.New("the index is ahead of Kafka, which has lost records")

// fits checks a checkpoint against the log. Kafka's client would quietly move one that doesn't fit.
func (b *bounds) fits(p int32, checkpoint index.Checkpoint) error {
	switch {
	case checkpoint.TopicID != b.topicID:
		return b.errRecreated()
	case checkpoint.Offset > b.ends[p]:
		return fmt.Errorf("%w: it is at offset %d of %s/%d, and the log ends at %d",
			errAhead, checkpoint.Offset, b.topic, p, b.ends[p])
	case checkpoint.Offset < b.starts[p]:
		return fmt.Errorf("the index is behind what Kafka still has: it is at offset %d of %s/%d, and the log starts at %d",
			checkpoint.Offset, b.topic, p, b.starts[p])
	}
	return nil
}

// deposition is how long a broker may go on answering as the leader after it has lost that place.
const deposition = 15 * time.Second

// checkedBounds returns the log's bounds if the checkpoints of some partitions fit them. A
// broker that was cut off tells of an end long past, so to seem ahead counts only if it lasts.
func (n *Node) checkedBounds(ctx context.Context, partitions entity.PartitionSet) (log *bounds, err error) {
	backoff := kafka.Backoff{Max: time.Second}
	for deadline := n.config.Now().Add(deposition); ; {
		if log, err = n.bounds(ctx); err != nil {
			return nil, err
		}
		for p := range partitions.All() {
			checkpoint, ok, unreadable := n.index.Checkpoint(p)
			if err = cmp.Or(err, unreadable); ok && err == nil {
				err = log.fits(p, checkpoint)
			}
		}
		if err == nil {
			return log, nil
		} else if !errors.Is(err, errAhead) || n.config.Now().After(deadline) || backoff.Wait(ctx) != nil {
			return nil, n.rebuildAdvice(err)
		}
	}
}

// resume takes up the partitions that are in the store.
func (n *Node) resume(ctx context.Context) (err error) {
	if n.topicID, err = n.config.Kafka.TopicID(ctx, n.topic); err != nil {
		return err
	}
	var stored entity.PartitionSet
	for p := range entity.Everywhere.All() {
		if _, ok, err := n.index.Checkpoint(p); err != nil {
			return n.rebuildAdvice(err)
		} else if ok {
			stored.Add(p)
		}
	}
	log, err := n.checkedBounds(ctx, stored)
	if err != nil {
		return err
	}
	return n.hold(stored, log)
}

// acquire takes up partitions that are not in the store, from backups if there are any.
func (n *Node) acquire(ctx context.Context, partitions entity.PartitionSet, backupID string) error {
	log, err := n.bounds(ctx)
	if err == nil {
		err = n.index.Drop(partitions) // A crash may have cut a restore short.
	}
	if err == nil && n.vault != nil && !n.diskFull.Load() {
		err = n.restore(ctx, partitions, backupID, log)
	}
	if err != nil {
		return err
	}
	n.metrics.moved.WithLabelValues("acquired").Add(float64(partitions.Len()))
	return n.hold(partitions, log)
}

// hold sets each partition's position from its checkpoint, and its target from the end of the log.
func (n *Node) hold(partitions entity.PartitionSet, log *bounds) error {
	for p := range partitions.All() {
		checkpoint, ok, err := n.index.Checkpoint(p)
		if err != nil {
			return err
		} else if !ok {
			checkpoint.Offset = log.starts[p]
		}
		state := &n.progress.partitions[p]
		state.position.Store(checkpoint.Offset)
		state.end.Store(log.ends[p])
		state.target.Store(log.ends[p])
	}
	n.update(func(h *holding) { h.held = h.held.With(partitions) })
	return nil
}

func (n *Node) errRecreated() error {
	return fmt.Errorf("the index was made from another topic called %s, on another Kafka or since deleted", n.topic)
}

// maxProbes bounds the looks for a hole, in one round, that find none.
const maxProbes = 4

// watchLog keeps the ends of the log current, steps over holes that no record
// follows, and notices if the topic is replaced.
func (n *Node) watchLog(ctx context.Context) error {
	var previous [entity.Partitions]int64
	for ticker := time.Tick(roster.Heartbeat); ctx.Err() == nil; {
		if err := n.lookAtLog(ctx, &previous); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-ticker:
		}
	}
	return nil
}

func (n *Node) lookAtLog(ctx context.Context, previous *[entity.Partitions]int64) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if id, err := n.config.Kafka.TopicID(ctx, n.topic); err == nil && id != n.topicID {
		return n.rebuildAdvice(n.errRecreated())
	}
	look := &probe{at: n.config.Now()}
	if look.ends, err = n.config.Kafka.Ends(ctx, n.topic); err != nil {
		n.config.Log.Debug("could not refresh the lag", "err", err)
		return nil
	}
	// Under a backlog many partitions wait their turn, so probe a few at a time.
	probes, held := maxProbes, n.holding().held
	for _, i := range rand.Perm(entity.Partitions) {
		p, state := int32(i), &n.progress.partitions[i]
		position := state.position.Load()
		if held.Has(p) && position == previous[p] && position < state.end.Load() && probes > 0 {
			next := n.config.Kafka.SkipHole(ctx, n.topic, p, position)
			// The position may have been set back meanwhile, by a restore.
			if state.position.CompareAndSwap(position, next); next == position {
				probes--
			}
		}
		previous[p] = position
		raise(&state.end, look.ends[p])
	}
	n.promote(look)
	n.progress.Announce()
	return nil
}
