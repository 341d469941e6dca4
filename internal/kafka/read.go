package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Read visits the records of some partitions from one offset up to another, in order within each partition.
// It fails if Kafka refuses the read, or loses the records meanwhile.
func (c *Cluster) Read(ctx context.Context, topic string, from, to Offsets, visit func(*kgo.Record) error) error {
	read := rangeRead{cluster: c, topic: topic, next: make(Offsets), to: to}
	starts := make(map[int32]kgo.Offset)
	for partition, offset := range from {
		if offset < to[partition] {
			read.next[partition] = offset
			starts[partition] = kgo.NewOffset().At(offset)
		}
	}
	if len(read.next) == 0 {
		return nil
	}
	client, err := c.consumer("read", c.config.FetchBytes/lightShare,
		kgo.ConsumePartitions(fetchOffsets{topic: starts}),
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()))
	if err != nil {
		return err
	}
	defer client.Close()
	for len(read.next) > 0 && ctx.Err() == nil {
		if err := read.poll(ctx, client, visit); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// A rangeRead is one call of [Cluster.Read].
type rangeRead struct {
	cluster *Cluster
	topic   string
	// next has the partitions that are not done yet.
	next, to Offsets
}

func (r *rangeRead) poll(ctx context.Context, client *kgo.Client, visit func(*kgo.Record) error) error {
	brief, cancel := context.WithTimeout(ctx, pollTimeout)
	fetches := client.PollFetches(brief)
	cancel()
	if err := readFailure(fetches); err != nil {
		return fmt.Errorf("read %s: %w", r.topic, err)
	}
	if fetches.NumRecords() == 0 {
		r.skipFinalHoles(ctx)
		return nil
	}
	for record := range fetches.RecordsAll() {
		end := r.to[record.Partition]
		if record.Offset < end && !IsMarker(record) {
			if err := visit(record); err != nil {
				return err
			}
		}
		r.next[record.Partition] = record.Offset + 1
		if record.Offset+1 >= end {
			delete(r.next, record.Partition)
		}
	}
	return nil
}

// skipFinalHoles finishes the partitions whose remaining offsets have no records, for which a poll would wait for ever.
func (r *rangeRead) skipFinalHoles(ctx context.Context) {
	for partition, offset := range r.next {
		if r.cluster.SkipHole(ctx, r.topic, partition, offset) >= r.to[partition] {
			delete(r.next, partition)
		}
	}
}

// readAll is [Cluster.Read] for a range that fits into memory.
func (c *Cluster) readAll(ctx context.Context, topic string, from, to Offsets) ([]*kgo.Record, error) {
	var records []*kgo.Record
	err := c.Read(ctx, topic, from, to, func(record *kgo.Record) error {
		records = append(records, record)
		return nil
	})
	return records, err
}

// readFailure returns the first error of a poll. It is no error if the poll timed out, or the log's start has moved on.
func readFailure(fetches kgo.Fetches) error {
	for _, failure := range fetches.Errors() {
		reset, isReset := errors.AsType[*kgo.ErrDataLoss](failure.Err)
		startHasMoved := isReset && reset.ResetTo >= reset.ConsumedTo
		if !isTimeout(failure.Err) && !startHasMoved {
			return failure.Err
		}
	}
	return nil
}

// isTimeout reports whether a poll's error only says that its context has ended.
func isTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

// Latest returns the last few records of each topic that fits a pattern, oldest first.
func (c *Cluster) Latest(ctx context.Context, pattern string, most int) (all []*kgo.Record, _ error) {
	topics, err := c.Matching(ctx, []string{pattern})
	if err != nil {
		return nil, err
	}
	for _, topic := range topics {
		from, to, err := c.Bounds(ctx, topic)
		if err != nil {
			return nil, err
		}
		for partition := range from {
			// Each record may be followed by a transaction's marker.
			from[partition] = max(from[partition], to[partition]-2*int64(most))
		}
		records, err := c.readAll(ctx, topic, from, to)
		if err != nil {
			return nil, err
		}
		slices.SortStableFunc(records, func(a, b *kgo.Record) int { return a.Timestamp.Compare(b.Timestamp) })
		all = append(all, records[max(len(records)-most, 0):]...)
	}
	return all, nil
}
