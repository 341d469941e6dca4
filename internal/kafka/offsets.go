package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Offsets holds, for partitions of one topic, the offset that comes next.
type Offsets map[int32]int64

// Starts returns where each partition of a topic starts, which need not be at zero.
func (c *Cluster) Starts(ctx context.Context, topic string) (Offsets, error) {
	return list(ctx, topic, c.admin.ListStartOffsets)
}

// Ends returns where each partition of a topic ends.
func (c *Cluster) Ends(ctx context.Context, topic string) (Offsets, error) {
	return list(ctx, topic, c.admin.ListEndOffsets)
}

// Bounds returns both.
func (c *Cluster) Bounds(ctx context.Context, topic string) (starts, ends Offsets, err error) {
	if starts, err = c.Starts(ctx, topic); err == nil {
		ends, err = c.Ends(ctx, topic)
	}
	return starts, ends, err
}

// Committed returns a consumer group's offsets in a topic. It lacks the partitions that have none.
func (c *Cluster) Committed(ctx context.Context, group, topic string) (Offsets, error) {
	fetched, err := c.admin.FetchOffsets(ctx, group)
	offsets := make(Offsets)
	for p, o := range fetched[topic] {
		if err = cmp.Or(err, o.Err); o.At >= 0 {
			offsets[p] = o.At
		}
	}
	return offsets, err
}

// Trim deletes a partition's records before an offset.
func (c *Cluster) Trim(ctx context.Context, topic string, partition int32, before int64) error {
	var offsets kadm.Offsets
	offsets.AddOffset(topic, partition, before, -1)
	deleted, err := c.admin.DeleteRecords(ctx, offsets)
	return cmp.Or(err, deleted.Error())
}

// Sum returns the offsets of all partitions together.
func (o Offsets) Sum() (sum int64) {
	for _, offset := range o {
		sum += offset
	}
	return sum
}

// Progress returns the offsets that the topics which fit some patterns have had, and how many a consumer group has yet to commit.
func (c *Cluster) Progress(ctx context.Context, group string, patterns []string) (total, lag int64, _ error) {
	topics, err := c.Matching(ctx, patterns)
	if err != nil {
		return 0, 0, err
	}
	committed, _ := c.admin.FetchOffsets(ctx, group) // A group that doesn't exist has read nothing.
	for _, topic := range topics {
		starts, ends, err := c.Bounds(ctx, topic)
		if err != nil {
			return 0, 0, err
		}
		for p, end := range ends {
			total, lag = total+end, lag+max(end-max(starts[p], committed[topic][p].At), 0)
		}
	}
	return total, lag, nil
}

// AwaitEnds is [Cluster.Ends], but waits out a change of leader.
func (c *Cluster) AwaitEnds(ctx context.Context, topic string) (ends Offsets, _ error) {
	err := Retry(ctx, func() (err error) {
		ends, err = c.Ends(ctx, topic)
		return err
	})
	return ends, err
}

func list(ctx context.Context, topic string, ask func(context.Context, ...string) (kadm.ListedOffsets, error)) (Offsets, error) {
	listed, err := ask(ctx, topic)
	if err == nil {
		err = listed.Error()
	}
	if err == nil && len(listed[topic]) == 0 {
		err = kerr.UnknownTopicOrPartition
	}
	if err != nil {
		return nil, fmt.Errorf("list offsets of %s: %w", topic, err)
	}
	offsets := make(Offsets, len(listed[topic]))
	for partition, o := range listed[topic] {
		offsets[partition] = o.Offset
	}
	return offsets, nil
}

// stall is how long a position stands still before we look for a hole in front of it.
const stall = 250 * time.Millisecond

// AwaitCommitted returns once a consumer group has committed all records of a
// topic before the given offsets.
func (c *Cluster) AwaitCommitted(ctx context.Context, group, topic string, ends Offsets) error {
	pending := maps.Clone(ends)
	maps.DeleteFunc(pending, func(_ int32, end int64) bool { return end == 0 })
	backoff, probed := Backoff{Max: 50 * time.Millisecond}, time.Now()
	for len(pending) > 0 {
		if err := backoff.Wait(ctx); err != nil {
			return err
		}
		committed, err := c.admin.FetchOffsets(ctx, group)
		if err != nil {
			continue // The group may not exist yet, or its coordinator may be moving.
		}
		probe := time.Since(probed) > stall
		for partition, end := range pending {
			at := max(committed[topic][partition].At, 0)
			if at < end && probe {
				at = c.SkipHole(ctx, topic, partition, at)
				probed = time.Now()
			}
			if at >= end {
				delete(pending, partition)
			}
		}
	}
	return nil
}

// SkipHole returns from, or a later offset if Kafka has no record from there
// up to it. Retention and compaction leave such holes, at the end of a log
// too, and a consumer that is handed no record can't tell one from a delay.
func (c *Cluster) SkipHole(ctx context.Context, topic string, partition int32, from int64) int64 {
	fetched, err := c.fetchOneBatch(ctx, topic, partition, from)
	if err != nil {
		return from
	}
	if errors.Is(kerr.ErrorForCode(fetched.ErrorCode), kerr.OffsetOutOfRange) {
		if starts, err := c.Starts(ctx, topic); err == nil && starts[partition] > from {
			return c.SkipHole(ctx, topic, partition, starts[partition])
		}
	}
	options := kgo.ProcessFetchPartitionOpts{KeepControlRecords: true, Offset: from, Topic: topic, Partition: partition}
	decoded, next := kgo.ProcessFetchPartition(options, fetched, c.decompressor, nil)
	switch {
	case decoded.Err != nil:
		return from
	case len(decoded.Records) > 0:
		return decoded.Records[0].Offset
	case next > from:
		return c.SkipHole(ctx, topic, partition, next)
	default:
		return from
	}
}

func (c *Cluster) fetchOneBatch(ctx context.Context, topic string, partition int32, offset int64) (*kmsg.FetchResponseTopicPartition, error) {
	details, err := c.admin.ListTopics(ctx, topic)
	if err != nil {
		return nil, err
	}
	p := kmsg.NewFetchRequestTopicPartition()
	p.Partition, p.FetchOffset, p.PartitionMaxBytes = partition, offset, 1 // Kafka always sends one whole batch.
	t := kmsg.NewFetchRequestTopic()
	t.Topic, t.TopicID, t.Partitions = topic, details[topic].ID, []kmsg.FetchRequestTopicPartition{p}
	request := kmsg.NewPtrFetchRequest()
	request.Topics = []kmsg.FetchRequestTopic{t}
	response, err := request.RequestWith(ctx, c.client.Broker(int(details[topic].Partitions[partition].Leader)))
	if err != nil {
		return nil, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return nil, fmt.Errorf("fetch %s/%d: error code %d", topic, partition, response.ErrorCode)
	}
	return &response.Topics[0].Partitions[0], nil
}
