package indexer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A consumer is the goroutine that applies some partitions. To start another
// when they change is simpler than to tell which buffered fetches still count.
type consumer struct {
	partitions entity.PartitionSet
	cancel     func()
	running    sync.WaitGroup
}

func (c *consumer) start(ctx context.Context, partitions entity.PartitionSet,
	consume func(context.Context, entity.PartitionSet),
) {
	c.stop()
	ctx, c.cancel = context.WithCancel(ctx)
	c.partitions = partitions
	c.running.Go(func() { consume(ctx, partitions) })
}

// stop does not wait for the jobs that are running. They are in [Node.appliers].
func (c *consumer) stop() {
	if c.cancel != nil {
		c.cancel()
	}
	c.running.Wait()
	c.partitions = entity.PartitionSet{}
}

// sessionPause keeps sessions that end at once from following each other in a tight loop.
const sessionPause = 100 * time.Millisecond

// consume applies the timelines topic, in one session after another, until the context ends.
func (n *Node) consume(ctx context.Context, partitions entity.PartitionSet) {
	for n.progress.Await(ctx, func() bool { return n.stalled() == "" }) == nil && ctx.Err() == nil {
		earliestNext := time.After(sessionPause)
		if err := n.runSession(ctx, partitions.Without(n.holding().halted)); err != nil {
			n.storeFailed(err, entity.PartitionSet{})
		}
		select {
		case <-earliestNext:
		case <-ctx.Done():
		}
	}
}

// A session is one Kafka client's reading of the log. It starts from the store's checkpoints, not from Kafka's, and
// ends at anything that is out of the ordinary: a stall, a halt, a failed job or a broken connection. What it has
// fetched and not applied is then dropped, so no record is ever applied after one that was not.
//
// A session starts one record before each checkpoint, and compares that record with the partition's bookmark. That is
// why a broken connection ends it. A broker that has restarted may have lost a tail and grown back, and the client
// notices that only if the leader epoch has changed.
type session struct {
	*Node
	client  *kgo.Client
	topicID [16]byte
	end     context.CancelFunc
	// from is each partition's checkpoint when the session began.
	from kafka.Offsets
	// leftOut were still busy when it began, and paused have become so since.
	leftOut, paused entity.PartitionSet
}

func (n *Node) runSession(ctx context.Context, partitions entity.PartitionSet) error {
	ctx, end := context.WithCancel(ctx)
	defer end()
	s := &session{Node: n, topicID: *n.topicID.Load(), end: end, from: make(kafka.Offsets)}
	s.leftOut = partitions.Within(n.appliers.busy())
	offsets, err := s.startingOffsets(partitions.Without(s.leftOut))
	if err != nil {
		return err
	}
	s.client, err = n.config.Kafka.Consumer("indexer",
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{n.topic: offsets}),
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.WithHooks(s),
	)
	if err != nil {
		return err
	}
	defer s.client.Close()
	for {
		fetches := s.poll(ctx)
		if ctx.Err() != nil || n.stalled() != "" || !s.acceptErrors(fetches) {
			return nil
		}
		s.applyFetches(ctx, fetches)
	}
}

func (s *session) startingOffsets(partitions entity.PartitionSet) (map[int32]kgo.Offset, error) {
	positions, err := s.positions(partitions)
	if err != nil {
		return nil, err
	}
	offsets := make(map[int32]kgo.Offset)
	for p := range partitions.All() {
		position, stored := positions[p]
		if !stored {
			offsets[p] = kgo.NewOffset().AtStart()
			continue
		}
		s.from[p] = position.Offset
		// A write that was reported as failed may have taken effect.
		raise(&s.progress.partitions[p].position, position.Offset)
		first := position.Offset
		if position.Bookmark != nil && position.Bookmark.Next == position.Offset {
			first--
		}
		offsets[p] = kgo.NewOffset().At(first).WithEpoch(position.Epoch)
	}
	return offsets, nil
}

// OnBrokerE2E implements [kgo.HookBrokerE2E].
func (s *session) OnBrokerE2E(_ kgo.BrokerMetadata, key int16, outcome kgo.BrokerE2E) {
	err := outcome.Err()
	// The client cancels its own fetch when a partition moves to another broker.
	if key == kmsg.Fetch.Int16() && err != nil && !errors.Is(err, context.Canceled) {
		s.end()
	}
}

// poll fetches for the partitions that are not busy. It returns early, with nothing, when one of those ceases to be.
//
// Partitions are paused and resumed here alone, between two polls. To resume one from its job is tempting, but a
// resume during a poll can leave the client with nothing to wake it for that partition.
func (s *session) poll(ctx context.Context) kgo.Fetches {
	jobEnded := s.appliers.ended.Changed()
	busy := s.appliers.busy()
	if !s.leftOut.Without(busy).Empty() {
		s.end()
	}
	if busy != s.paused {
		s.client.PauseFetchPartitions(map[string][]int32{s.topic: slices.Collect(busy.Without(s.paused).All())})
		s.client.ResumeFetchPartitions(map[string][]int32{s.topic: slices.Collect(s.paused.Without(busy).All())})
		s.paused = busy
	}
	if busy.Empty() {
		return s.client.PollFetches(ctx)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-jobEnded:
			cancel()
		case <-ctx.Done():
		}
	}()
	return s.client.PollFetches(ctx)
}

// acceptErrors reports whether a poll's records may be applied. After a loss, the client goes on from wherever it can.
func (s *session) acceptErrors(fetches kgo.Fetches) bool {
	accepted := true
	for _, failure := range fetches.Errors() {
		_, truncated := errors.AsType[*kgo.ErrDataLoss](failure.Err)
		switch {
		case errors.Is(failure.Err, context.Canceled):
		case truncated || errors.Is(failure.Err, kerr.OffsetOutOfRange):
			s.suspect(failure.Partition, failure.Err)
			accepted = false
		default:
			s.troubles.Raise(troubleFetch, fmt.Errorf(
				"the index can't read %s/%d (%w), and keeps trying; check Kafka's health and this node's ACLs",
				s.topic, failure.Partition, failure.Err))
		}
	}
	return accepted
}

func (s *session) applyFetches(ctx context.Context, fetches kgo.Fetches) {
	var partitions entity.PartitionSet
	var records [entity.Partitions][]*kgo.Record
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if len(p.Records) > 0 {
			partitions.Add(p.Partition)
			records[p.Partition] = append(records[p.Partition], p.Records...)
			raise(&s.progress.partitions[p.Partition].end, p.HighWatermark)
		}
	})
	defer s.progress.Announce()
	s.appliers.run(ctx, partitions, func(p int32) {
		started := time.Now()
		if !s.apply(p, records[p]) {
			s.end()
		}
		if time.Since(started) >= s.appliers.slowAfter { // The poll no longer waits for it, and so won't tell.
			s.progress.Announce()
		}
	})
}
