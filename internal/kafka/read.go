package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Read visits the records of some partitions from one offset up to another, in order within each.
// It fails if Kafka refuses the read, or loses the records meanwhile.
func (c *Cluster) Read(ctx context.Context, topic string, from, to Offsets, visit func(*kgo.Record) error) error {
	pending := make(Offsets)
	offsets := make(map[int32]kgo.Offset)
	for p, offset := range from {
		if offset < to[p] {
			pending[p] = offset
			offsets[p] = kgo.NewOffset().At(offset)
		}
	}
	if len(pending) == 0 {
		return nil
	}
	client, err := c.consumer("read", c.config.FetchBytes/lightShare,
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: offsets}),
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()))
	if err != nil {
		return err
	}
	defer client.Close()
	advance := func(p int32, offset int64) {
		pending[p] = offset
		if offset >= to[p] {
			delete(pending, p)
		}
	}
	for len(pending) > 0 && ctx.Err() == nil {
		brief, cancel := context.WithTimeout(ctx, time.Second)
		fetches := client.PollFetches(brief)
		cancel()
		if err := readFailure(fetches); err != nil {
			return fmt.Errorf("read %s: %w", topic, err)
		}
		for r := range fetches.RecordsAll() {
			if r.Offset < to[r.Partition] && !IsMarker(r) {
				if err := visit(r); err != nil {
					return err
				}
			}
			advance(r.Partition, r.Offset+1)
		}
		for p, offset := range pending {
			if fetches.NumRecords() == 0 && c.SkipHole(ctx, topic, p, offset) >= to[p] {
				advance(p, to[p])
			}
		}
	}
	return ctx.Err()
}

// readFailure returns the error of a poll that has one, but for a timeout, or a log whose start has moved on.
func readFailure(fetches kgo.Fetches) error {
	for _, failure := range fetches.Errors() {
		reset, isReset := errors.AsType[*kgo.ErrDataLoss](failure.Err)
		if !isTimeout(failure.Err) && (!isReset || reset.ResetTo < reset.ConsumedTo) {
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
		for p := range from {
			from[p] = max(from[p], to[p]-2*int64(most)) // Each may be followed by a marker.
		}
		var records []*kgo.Record
		if err := c.Read(ctx, topic, from, to, func(r *kgo.Record) error {
			records = append(records, r)
			return nil
		}); err != nil {
			return nil, err
		}
		slices.SortStableFunc(records, func(a, b *kgo.Record) int { return a.Timestamp.Compare(b.Timestamp) })
		all = append(all, records[max(len(records)-most, 0):]...)
	}
	return all, nil
}
