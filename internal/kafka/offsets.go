package kafka

import (
	"context"
	"fmt"
	"maps"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
)

// Offsets holds, for partitions of one topic, the offset that comes next.
type Offsets map[int32]int64

// Starts returns where each partition of a topic starts, which need not be at zero.
func (c *Cluster) Starts(ctx context.Context, topic string) (Offsets, error) {
	return c.listOffsets(ctx, topic, c.admin.ListStartOffsets)
}

// Ends returns where each partition of a topic ends.
func (c *Cluster) Ends(ctx context.Context, topic string) (Offsets, error) {
	return c.listOffsets(ctx, topic, c.admin.ListEndOffsets)
}

// Bounds returns where each partition of a topic starts, and where it ends.
func (c *Cluster) Bounds(ctx context.Context, topic string) (starts, ends Offsets, err error) {
	starts, err = c.Starts(ctx, topic)
	if err != nil {
		return nil, nil, err
	}
	ends, err = c.Ends(ctx, topic)
	return starts, ends, err
}

// Trim deletes a partition's records before an offset.
func (c *Cluster) Trim(ctx context.Context, topic string, partition int32, before int64) error {
	var offsets kadm.Offsets
	offsets.AddOffset(topic, partition, before, -1)
	deleted, err := c.admin.DeleteRecords(ctx, offsets)
	if err != nil {
		return err
	}
	return deleted.Error()
}

// Sum returns the offsets of all partitions together.
func (o Offsets) Sum() (sum int64) {
	for _, offset := range o {
		sum += offset
	}
	return sum
}

// Progress returns how many offsets the topics that fit some patterns have had in all,
// and how many of them a consumer group has yet to commit.
func (c *Cluster) Progress(ctx context.Context, group string, patterns []string) (total, lag int64, _ error) {
	topics, err := c.Matching(ctx, patterns)
	if err != nil {
		return 0, 0, err
	}
	committed, err := c.fetchCommits(ctx, group)
	if err != nil {
		return 0, 0, err
	}
	for _, topic := range topics {
		starts, ends, err := c.Bounds(ctx, topic)
		if err != nil {
			return 0, 0, err
		}
		for partition, end := range ends {
			total += end
			lag += unread(starts[partition], end, committed[topic][partition].At)
		}
	}
	return total, lag, nil
}

// unread returns how many offsets of a log a group has yet to read. A commit
// beyond the end was made in a log that Kafka has lost, and says nothing of this one.
func unread(start, end, committed int64) int64 {
	if committed > end {
		return end - start
	}
	return end - max(start, committed)
}

// AwaitEnds is [Cluster.Ends], but waits out a change of leader.
func (c *Cluster) AwaitEnds(ctx context.Context, topic string) (ends Offsets, _ error) {
	err := Retry(ctx, func() (err error) {
		ends, err = c.Ends(ctx, topic)
		return err
	})
	return ends, err
}

// An offsetLister asks Kafka for one offset of each partition of some topics.
type offsetLister func(ctx context.Context, topics ...string) (kadm.ListedOffsets, error)

// listOffsets leaves out the partitions that Tideline does not use, and so their errors too.
func (c *Cluster) listOffsets(ctx context.Context, topic string, list offsetLister) (Offsets, error) {
	failed := func(err error) (Offsets, error) { return nil, fmt.Errorf("list offsets of %s: %w", topic, err) }
	listed, err := list(ctx, topic)
	if err != nil {
		return failed(err)
	}
	maps.DeleteFunc(listed[topic], func(partition int32, _ kadm.ListedOffset) bool { return !c.uses(topic, partition) })
	if err := listed.Error(); err != nil {
		return failed(err)
	}
	if len(listed[topic]) == 0 {
		return failed(kerr.UnknownTopicOrPartition)
	}
	offsets := make(Offsets, len(listed[topic]))
	for partition, answer := range listed[topic] {
		offsets[partition] = answer.Offset
	}
	return offsets, nil
}
