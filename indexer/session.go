package indexer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A session is one Kafka client's reading of the log. It starts from the store's checkpoints, not from Kafka's, and
// ends at anything that is out of the ordinary: a stall, a halt, a failed job or a broken connection. What it has
// fetched and not applied is then dropped, so no record is ever applied after one that was not.
//
// A session starts one record before each checkpoint, and compares that record with the partition's bookmark. That is
// why a broken connection ends it. A broker that has restarted may have lost a tail and grown back, and the client
// notices that only if the leader epoch has changed.
//
// It belongs to the consumer's goroutine. Its jobs and the client's hook only read what is fixed, and call end.
type session struct {
	consumer *consumer
	client   *kgo.Client
	topicID  [16]byte
	end      context.CancelFunc
	// checkpoints has the offset of each partition's checkpoint when the session began.
	checkpoints kafka.Offsets
	// leftOut are the partitions that were still busy with a job of an earlier session, so that their checkpoints were
	// not known. The session ends when one of them is idle, and the next one takes it in.
	leftOut entity.PartitionSet
	// paused are the partitions that the client doesn't fetch, since they are busy.
	paused entity.PartitionSet
}

// runSession returns an error only if the session could not start.
func (c *consumer) runSession(ctx context.Context, partitions entity.PartitionSet) error {
	ctx, end := context.WithCancel(ctx)
	defer end()
	s := &session{
		consumer:    c,
		topicID:     *c.topic.id.Load(),
		end:         end,
		checkpoints: make(kafka.Offsets),
		leftOut:     partitions.Within(c.pool.busy()),
	}
	offsets, err := s.startingOffsets(partitions.Without(s.leftOut))
	if err != nil {
		return err
	}
	s.client, err = c.topic.cluster.Consumer("indexer",
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{c.topic.name: offsets}),
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.WithHooks(s),
	)
	if err != nil {
		return err
	}
	defer s.client.Close()
	for {
		fetches := s.poll(ctx)
		if ctx.Err() != nil || c.health.stalled() {
			return nil
		}
		lost := s.reportErrors(fetches)
		if lost {
			return nil
		}
		s.applyFetches(ctx, fetches)
	}
}

func (s *session) startingOffsets(partitions entity.PartitionSet) (map[int32]kgo.Offset, error) {
	c := s.consumer
	positions, err := c.progress.stored(c.index, partitions)
	if err != nil {
		return nil, err
	}
	offsets := make(map[int32]kgo.Offset)
	for partition := range partitions.All() {
		position, stored := positions[partition]
		if !stored {
			offsets[partition] = kgo.NewOffset().AtStart()
			continue
		}
		s.checkpoints[partition] = position.Offset
		// A write that was reported as failed may have taken effect.
		raise(&c.progress.of(partition).position, position.Offset)
		first := position.Offset
		if position.BookmarksCheckpoint() {
			first--
		}
		offsets[partition] = kgo.NewOffset().At(first).WithEpoch(position.Epoch)
	}
	return offsets, nil
}

// OnBrokerE2E implements [kgo.HookBrokerE2E]. It ends the session when a fetch's connection breaks.
func (s *session) OnBrokerE2E(_ kgo.BrokerMetadata, key int16, outcome kgo.BrokerE2E) {
	err := outcome.Err()
	// The client cancels its own fetch when a partition moves to another broker.
	broken := err != nil && !errors.Is(err, context.Canceled)
	if broken && key == kmsg.Fetch.Int16() {
		s.end()
	}
}

// poll fetches for the partitions that are not busy. It returns early, with nothing, when a job ends.
func (s *session) poll(ctx context.Context) kgo.Fetches {
	pool := s.consumer.pool
	jobEnded := pool.jobEnded.Changed()
	busy := pool.busy()
	if !s.leftOut.Without(busy).Empty() {
		s.end()
	}
	s.pauseOnly(busy)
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

// pauseOnly pauses some partitions, and resumes all others.
//
// That is done here alone, between two polls. To resume a partition from its job is tempting, but a resume during a
// poll can leave the client with nothing to wake it for that partition.
func (s *session) pauseOnly(partitions entity.PartitionSet) {
	if partitions == s.paused {
		return
	}
	inTopic := func(set entity.PartitionSet) map[string][]int32 {
		return map[string][]int32{s.consumer.topic.name: slices.Collect(set.All())}
	}
	s.client.PauseFetchPartitions(inTopic(partitions.Without(s.paused)))
	s.client.ResumeFetchPartitions(inTopic(s.paused.Without(partitions)))
	s.paused = partitions
}

// reportErrors acts on a poll's errors, and says whether one shows that the log has lost records. The poll's records
// must not be applied then, since after a loss the client goes on from wherever it can.
func (s *session) reportErrors(fetches kgo.Fetches) (lost bool) {
	c := s.consumer
	for _, failure := range fetches.Errors() {
		_, truncated := errors.AsType[*kgo.ErrDataLoss](failure.Err)
		switch {
		case errors.Is(failure.Err, context.Canceled):
		case truncated || errors.Is(failure.Err, kerr.OffsetOutOfRange):
			c.halts.suspect(failure.Partition, failure.Err)
			lost = true
		default:
			c.troubles.Raise(troubleFetch, fmt.Errorf(
				"the index can't read %s/%d (%w), and keeps trying; check Kafka's health and this node's ACLs",
				c.topic.name, failure.Partition, failure.Err))
		}
	}
	return lost
}

// applyFetches runs one job for each partition that has records.
func (s *session) applyFetches(ctx context.Context, fetches kgo.Fetches) {
	c := s.consumer
	var partitions entity.PartitionSet
	var records [entity.Partitions][]*kgo.Record
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		if len(fetched.Records) == 0 {
			return
		}
		partitions.Add(fetched.Partition)
		records[fetched.Partition] = append(records[fetched.Partition], fetched.Records...)
		raise(&c.progress.of(fetched.Partition).end, fetched.HighWatermark)
	})
	c.pool.run(ctx, partitions, func(partition int32) { s.runJob(partition, records[partition]) })
	c.progress.changed.Announce()
}

func (s *session) runJob(partition int32, records []*kgo.Record) {
	c := s.consumer
	started := time.Now()
	from := index.Checkpoint{TopicID: s.topicID, Offset: s.checkpoints[partition]}
	complete := c.applier.apply(partition, from, records)
	if !complete {
		s.end()
	}
	// The waiters are woken once for a whole poll, which may not have waited for this job.
	if time.Since(started) >= c.pool.slowAfter {
		c.progress.changed.Announce()
	}
}
