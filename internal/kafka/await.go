package kafka

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
)

// holeCheckAfter is how long a position stands still before we look for a hole in front of it.
const holeCheckAfter = 250 * time.Millisecond

// AwaitCommitted returns once a consumer group has committed all records of a topic before the given offsets.
// It fails only if the context ends.
func (c *Cluster) AwaitCommitted(ctx context.Context, group, topic string, ends Offsets) error {
	pending := maps.Clone(ends)
	maps.DeleteFunc(pending, func(_ int32, end int64) bool { return end == 0 })
	backoff := Backoff{Max: 50 * time.Millisecond}
	lastHoleCheck := time.Now()
	for len(pending) > 0 {
		if err := backoff.Wait(ctx); err != nil {
			return err
		}
		committed, err := c.admin.FetchOffsets(ctx, group)
		if err != nil {
			continue // The group may not exist yet, or its coordinator may be moving.
		}
		checkHoles := time.Since(lastHoleCheck) > holeCheckAfter
		for partition, end := range pending {
			at := max(committed[topic][partition].At, 0)
			if at < end && checkHoles {
				at = c.SkipHole(ctx, topic, partition, at)
				lastHoleCheck = time.Now()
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
	backoff := Backoff{Max: holeCheckAfter, next: 20 * time.Millisecond}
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

// dropRead removes from pending the partitions that a group is known to have read up to their offsets.
// A partition stays if Kafka does not answer for it.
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
		committed := commits[topic][partition]
		bookmark := committedBookmark(max(committed.At, 0), committed.LeaderEpoch, committed.Metadata)
		reached := bookmark.Next
		if reached < end {
			reached = c.SkipHole(ctx, topic, partition, reached)
		}
		if reached < end {
			return false // The group has gone back meanwhile.
		}
		loss, err := c.logOf(described, partition).compare(ctx, bookmark, false)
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
