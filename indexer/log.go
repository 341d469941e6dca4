package indexer

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/tideline-feed/tideline/internal/entity"
)

// resume sets each partition's position from its checkpoint, which it checks
// against the log. Kafka's client would quietly move one that doesn't fit.
func (n *Node) resume(ctx context.Context) (err error) {
	if n.topicID, err = n.config.Kafka.TopicID(ctx, n.topic); err != nil {
		return err
	}
	starts, err := n.config.Kafka.Starts(ctx, n.topic)
	if err != nil {
		return err
	}
	ends, err := n.config.Kafka.Ends(ctx, n.topic)
	if err != nil {
		return err
	}
	for p := range int32(entity.Partitions) {
		checkpoint, ok, err := n.index.Checkpoint(p)
		switch {
		case err != nil:
		case !ok:
			checkpoint.Offset = starts[p]
		case checkpoint.TopicID != n.topicID:
			err = n.errRecreated()
		case checkpoint.Offset > ends[p]:
			err = fmt.Errorf("the index is ahead of Kafka, which has lost records: it is at offset %d of %s/%d, and the log ends at %d",
				checkpoint.Offset, n.topic, p, ends[p])
		case checkpoint.Offset < starts[p]:
			err = fmt.Errorf("the index is behind what Kafka still has: it is at offset %d of %s/%d, and the log starts at %d",
				checkpoint.Offset, n.topic, p, starts[p])
		}
		if err != nil {
			return n.rebuildAdvice(err)
		}
		state := &n.progress.partitions[p]
		state.position.Store(checkpoint.Offset)
		state.end.Store(ends[p])
		state.target = ends[p]
	}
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
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var previous [entity.Partitions]int64
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if id, err := n.config.Kafka.TopicID(ctx, n.topic); err == nil && id != n.topicID {
			return n.rebuildAdvice(n.errRecreated())
		}
		ends, err := n.config.Kafka.Ends(ctx, n.topic)
		if err != nil {
			n.config.Log.Debug("could not refresh the lag", "err", err)
			continue
		}
		// Under a backlog many partitions wait their turn, so probe a few at a time.
		probes := maxProbes
		for _, p := range rand.Perm(entity.Partitions) {
			state := &n.progress.partitions[p]
			position := state.position.Load()
			if position == previous[p] && position < state.end.Load() && probes > 0 {
				next := n.config.Kafka.SkipHole(ctx, n.topic, int32(p), position)
				if raise(&state.position, next); next == position {
					probes--
				}
			}
			previous[p] = position
			raise(&state.end, ends[int32(p)])
		}
		n.progress.Announce()
	}
}
