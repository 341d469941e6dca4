package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
)

// Offsets holds, for partitions of one topic, the offset that comes next.
type Offsets map[int32]int64

// Starts returns where each partition of a topic starts, which need not be at zero.
func (c *Cluster) Starts(ctx context.Context, topic string) (Offsets, error) {
	return c.list(ctx, topic, c.admin.ListStartOffsets)
}

// Ends returns where each partition of a topic ends.
func (c *Cluster) Ends(ctx context.Context, topic string) (Offsets, error) {
	return c.list(ctx, topic, c.admin.ListEndOffsets)
}

// Bounds returns both.
func (c *Cluster) Bounds(ctx context.Context, topic string) (starts, ends Offsets, err error) {
	starts, err = c.Starts(ctx, topic)
	if err == nil {
		ends, err = c.Ends(ctx, topic)
	}
	return starts, ends, err
}

// Committed returns a consumer group's offsets in a topic. It lacks the partitions that have none.
func (c *Cluster) Committed(ctx context.Context, group, topic string) (Offsets, error) {
	fetched, err := c.admin.FetchOffsets(ctx, group)
	offsets := make(Offsets)
	for p, o := range fetched[topic] {
		err = cmp.Or(err, o.Err)
		if o.At >= 0 {
			offsets[p] = o.At
		}
	}
	return offsets, err
}

// CommittedTopics returns the topics in which a consumer group has commits.
func (c *Cluster) CommittedTopics(ctx context.Context, group string) ([]string, error) {
	commits, err := c.fetchCommits(ctx, group)
	return slices.Sorted(maps.Keys(commits)), err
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
	committed, err := c.fetchCommits(ctx, group)
	if err != nil {
		return 0, 0, err
	}
	for _, topic := range topics {
		starts, ends, err := c.Bounds(ctx, topic)
		if err != nil {
			return 0, 0, err
		}
		for p, end := range ends {
			total += end
			lag += unread(starts[p], end, committed[topic][p].At)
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

// fetchCommits returns a consumer group's commits. A group that doesn't exist has none.
func (c *Cluster) fetchCommits(ctx context.Context, group string) (kadm.OffsetResponses, error) {
	commits, err := c.admin.FetchOffsets(ctx, group)
	if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return nil, fmt.Errorf("fetch the offsets of %s: %w", group, err)
	}
	return commits, nil
}

// AwaitEnds is [Cluster.Ends], but waits out a change of leader.
func (c *Cluster) AwaitEnds(ctx context.Context, topic string) (ends Offsets, _ error) {
	err := Retry(ctx, func() (err error) {
		ends, err = c.Ends(ctx, topic)
		return err
	})
	return ends, err
}

func (c *Cluster) list(
	ctx context.Context, topic string, ask func(context.Context, ...string) (kadm.ListedOffsets, error),
) (Offsets, error) {
	listed, err := ask(ctx, topic)
	maps.DeleteFunc(listed[topic], func(partition int32, _ kadm.ListedOffset) bool { return !c.uses(topic, partition) })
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
	backoff := Backoff{Max: 50 * time.Millisecond}
	probed := time.Now()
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

// AwaitRead is [Cluster.AwaitCommitted] for a caller that must not be wrong. It believes a commit only
// if its bookmark fits the log, since one from before Kafka lost a tail is ahead of records that nobody has read.
func (c *Cluster) AwaitRead(ctx context.Context, group, topic string, ends Offsets) error {
	pending := maps.Clone(ends)
	backoff := Backoff{Max: stall, next: 20 * time.Millisecond}
	for {
		if err := c.AwaitCommitted(ctx, group, topic, pending); err != nil {
			return err
		}
		c.dropRead(ctx, group, topic, pending)
		if len(pending) == 0 {
			return nil
		}
		if err := backoff.Wait(ctx); err != nil {
			return err
		}
	}
}

// dropRead removes the partitions that a group is known to have read up to their offsets. What Kafka won't say stays.
func (c *Cluster) dropRead(ctx context.Context, group, topic string, pending Offsets) {
	maps.DeleteFunc(pending, func(_ int32, end int64) bool { return end == 0 })
	if len(pending) == 0 {
		return
	}
	commits, errCommits := c.fetchCommits(ctx, group)
	described, errTopic := c.describe(ctx, topic)
	if errCommits != nil || errTopic != nil {
		return
	}
	maps.DeleteFunc(pending, func(partition int32, end int64) bool {
		commit := commits[topic][partition]
		mark := committedBookmark(max(commit.At, 0), commit.LeaderEpoch, commit.Metadata)
		if mark.Next < end && c.SkipHole(ctx, topic, partition, mark.Next) < end {
			return false // The group has gone back meanwhile.
		}
		loss, err := c.logOf(described, partition).compare(ctx, mark, false)
		return err == nil && (loss == nil || !loss.Reused)
	})
}

// SkipHole returns from, or a later offset if Kafka has no record from there
// up to it. Retention and compaction leave such holes, at the end of a log
// too, and a consumer that is handed no record can't tell one from a delay.
func (c *Cluster) SkipHole(ctx context.Context, topic string, partition int32, from int64) int64 {
	described, err := c.describe(ctx, topic)
	if err != nil {
		return from
	}
	log := c.logOf(described, partition)
	for {
		found, next, err := log.recordFrom(ctx, from)
		if errors.Is(err, kerr.OffsetOutOfRange) {
			next, err = log.offsetAt(ctx, earliest)
		}
		switch {
		case found != nil:
			return found.Offset
		case err != nil || next <= from:
			return from
		}
		from = next
	}
}
