package indexer

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/change"
	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/track"
)

// A consumer is the goroutine that applies some partitions. To start another
// when they change is simpler than to tell which buffered fetches still count.
type consumer struct {
	partitions entity.PartitionSet
	cancel     func()
	running    sync.WaitGroup
	failed     chan error
}

func (c *consumer) start(ctx context.Context, partitions entity.PartitionSet, consume func(context.Context, entity.PartitionSet) error) {
	c.stop()
	ctx, c.cancel = context.WithCancel(ctx)
	c.partitions, c.failed = partitions, make(chan error, 1)
	c.running.Go(func() {
		if err := consume(ctx, partitions); err != nil {
			c.failed <- err
		}
	})
}

func (c *consumer) stop() {
	if c.cancel != nil {
		c.cancel()
	}
	c.running.Wait()
	c.partitions = entity.PartitionSet{}
}

// consume applies the timelines topic. Its offsets are the store's checkpoints, not Kafka's.
func (n *Node) consume(ctx context.Context, partitions entity.PartitionSet) error {
	for backoff := (kafka.Backoff{Max: time.Second}); backoff.Wait(ctx) == nil; {
		err := n.fetchAndApply(ctx, partitions)
		if !errors.Is(err, kerr.OffsetOutOfRange) {
			return err
		}
		n.config.Log.Warn("checking the index against the log", "reason", err)
		if _, err := n.checkedBounds(ctx, partitions); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func (n *Node) fetchAndApply(ctx context.Context, partitions entity.PartitionSet) error {
	offsets := make(map[int32]kgo.Offset)
	for p := range partitions.All() {
		checkpoint, ok, err := n.index.Checkpoint(p)
		if err != nil {
			return err
		}
		if offsets[p] = kgo.NewOffset().AtStart(); ok {
			offsets[p] = kgo.NewOffset().At(checkpoint.Offset).WithEpoch(checkpoint.Epoch)
		}
	}
	client, err := n.config.Kafka.Consumer("indexer",
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{n.topic: offsets}),
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
	)
	if err != nil {
		return err
	}
	defer client.Close()
	for {
		fetches := client.PollFetches(ctx)
		// To wait here is all that a pause takes. The client's own can race a resume, and stall for good.
		if ctx.Err() != nil || n.progress.Await(ctx, func() bool { return n.stalled() == "" }) != nil {
			return nil
		}
		if err := n.applyFetches(fetches); err != nil {
			return err
		}
	}
}

func (n *Node) applyFetches(fetches kgo.Fetches) error {
	// Errors come first: after a loss, the client goes on from wherever it can.
	for _, failure := range fetches.Errors() {
		var loss *kgo.ErrDataLoss
		if errors.Is(failure.Err, kerr.OffsetOutOfRange) {
			return fmt.Errorf("%s/%d: %w", n.topic, failure.Partition, failure.Err)
		} else if errors.As(failure.Err, &loss) {
			return n.rebuildAdvice(fmt.Errorf("the index no longer matches %s/%d: %w", n.topic, failure.Partition, failure.Err))
		}
		n.config.Log.Warn("fetch failed", "topic", failure.Topic, "partition", failure.Partition, "err", failure.Err)
	}
	records := make(map[int32][]*kgo.Record)
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if len(p.Records) > 0 {
			records[p.Partition] = append(records[p.Partition], p.Records...)
			raise(&n.progress.partitions[p.Partition].end, p.HighWatermark)
		}
	})
	defer n.progress.Announce()
	var group errgroup.Group
	// Half the cores are left to queries and compaction. That costs a backlog little: the
	// further behind we are, the more changes of one timeline share the rewrite of its head.
	group.SetLimit(max(runtime.GOMAXPROCS(0)/2, 1))
	for partition, list := range records {
		group.Go(func() error { return n.apply(partition, list) })
	}
	return group.Wait()
}

func (n *Node) apply(partition int32, records []*kgo.Record) error {
	changes := make([]index.Logged, 0, len(records))
	for _, r := range records {
		if r.Value == nil || kafka.IsMarker(r) { // Tombstones are for Kafka's compaction alone.
			continue
		}
		c, err := change.Decode(r.Key, r.Value)
		if err == nil && c.Entity != "" && entity.Named(c.Entity).Partition != partition {
			err = errors.New("it is not on its entity's partition")
		}
		switch {
		case errors.Is(err, change.ErrTooNew):
			return fmt.Errorf("%s/%d offset %d: %w", n.topic, partition, r.Offset, err)
		case err != nil:
			n.metrics.strays.Inc()
			n.config.Log.Warn("passing over a stray record; producers write to the input topics, never to this one",
				"topic", n.topic, "partition", partition, "offset", r.Offset, "reason", err)
		default:
			changes = append(changes, index.Logged{Change: c, Offset: r.Offset})
		}
	}
	last := records[len(records)-1]
	next := index.Checkpoint{TopicID: n.topicID, Offset: last.Offset + 1, Epoch: last.LeaderEpoch}
	if err := n.index.Apply(partition, changes, next); err != nil {
		return fmt.Errorf("apply %s/%d: %w", n.topic, partition, err)
	}
	raise(&n.progress.partitions[partition].position, next.Offset)
	// What a node reads to catch up has long been readable elsewhere.
	for i := 0; i < len(changes) && !n.config.IngestOnly; i++ {
		if key := changes[i].Sample(n.config.Tracker); key != 0 && changes[i].Offset >= n.progress.target(partition) {
			n.config.Tracker.End(track.Feed, key, n.config.ReplicaSet, n.config.Now())
		}
	}
	n.metrics.applied.Add(float64(len(records)))
	return nil
}
