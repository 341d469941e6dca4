package indexer

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	troubleRetention  = "retention"
	troubleCompaction = "quiet_partitions"
)

// orderExpiries writes, now and then, the markers by which all replicas remove what is older than the retention.
func (n *Node) orderExpiries(ctx context.Context, log *logWriter) {
	if n.config.Retention <= 0 {
		return
	}
	every := min(max(n.config.Retention/10, time.Second), time.Hour)
	var due time.Time
	for n.awaitDue(ctx, due) == nil {
		due = n.config.Now().Add(every)
		_ = n.outlast(ctx, troubleRetention, func() error {
			if err := n.orderExpiry(ctx, log); err != nil {
				return fmt.Errorf("old activities are hidden but not removed: %w", err)
			}
			return nil
		})
	}
}

// awaitDue returns once a time has come and the node is ready. It goes by the node's clock, which it reads whenever
// the node makes progress or looks at the log.
func (n *Node) awaitDue(ctx context.Context, due time.Time) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return n.progress.Await(ctx, func() bool { return !n.config.Now().Before(due) && n.Ready() == nil })
}

func (n *Node) orderExpiry(ctx context.Context, log *logWriter) error {
	var orders []*kgo.Record
	cutoff := n.cutoff()
	for p := range n.holding().following.All() {
		due, err := n.index.HoldsOlder(p, cutoff)
		if err != nil {
			return err
		}
		if due {
			orders = append(orders, marker(p, change.Expired, cutoff))
		}
	}
	return log.write(ctx, orders)
}

// Kafka never compacts a partition's newest segment, and starts a new one only when a record arrives. So in a
// partition that falls quiet after a delete, the deleted text stays, whatever max.compaction.lag.ms says.
//
// The index nodes therefore write a record to each partition several times within that lag. It is a tombstone for a
// key that nothing has, which every release passes over, and which compaction removes in its turn.
const (
	rollKey = "\x00Troll"
	// rollsPerLag is how many are written within the lag, so text outlasts the lag by at most that share of it.
	rollsPerLag = 7
	// firstRoll is soon, since the node can't know how long ago the last one was.
	firstRoll = 10 * time.Minute
)

// rollSegments lets Kafka compact the partitions that are quiet.
func (n *Node) rollSegments(ctx context.Context, log *logWriter) {
	due := n.config.Now().Add(min(n.rollInterval(ctx), firstRoll))
	for n.awaitDue(ctx, due) == nil {
		_ = n.outlast(ctx, troubleCompaction, func() error {
			var records []*kgo.Record
			for p, position := range n.progress.positions(n.holding().following) {
				if position > 0 {
					records = append(records, &kgo.Record{Partition: p, Key: []byte(rollKey)})
				}
			}
			if err := log.write(ctx, records); err != nil {
				return fmt.Errorf("deleted text stays in quiet partitions: %w", err)
			}
			return nil
		})
		due = n.config.Now().Add(n.rollInterval(ctx))
	}
}

func (n *Node) rollInterval(ctx context.Context) time.Duration {
	lag, err := n.config.Kafka.MaxCompactionLag(ctx, n.topic)
	if err != nil && ctx.Err() == nil {
		n.config.Log.Warn("could not read max.compaction.lag.ms, and takes it to be the usual", "topic", n.topic, "err", err)
	}
	if err != nil || lag > kafka.UsualCompactionLag {
		lag = kafka.UsualCompactionLag
	}
	return max(lag/rollsPerLag, time.Second)
}
