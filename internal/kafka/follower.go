package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A Follower reads one partition outside any consumer group, and never passes over a record without saying so.
type Follower struct {
	cluster *Cluster
	place
	client     *kgo.Client
	reconnects reconnections
	mark       Bookmark
	// doubts is how many more times the bookmark is checked, and refused is set if Kafka has refused it.
	doubts  int
	refused bool
	// held are records that wait for a check.
	held []*kgo.Record
}

// Follow returns a follower that starts at a bookmark, which the caller has checked. The caller closes it.
func (c *Cluster) Follow(role, topic string, partition int32, from Bookmark) (*Follower, error) {
	f := &Follower{cluster: c, place: place{topic, partition}, mark: from}
	var err error
	f.client, err = c.consumer(role, c.config.FetchBytes/lightShare,
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: {partition: kgo.NewOffset().At(from.Next)}}),
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.FetchMaxWait(5*time.Second),
		kgo.WithHooks(&f.reconnects))
	return f, err
}

// Close releases the follower's connections.
func (f *Follower) Close() { f.client.Close() }

// Bookmark returns the place after the records that have been polled.
func (f *Follower) Bookmark() Bookmark { return f.mark }

// Doubt makes the next poll check the bookmark.
func (f *Follower) Doubt() { f.doubts = max(f.doubts, 1) }

// Poll returns the next records, markers included, or none if none come within the wait.
// After an error the follower is of no more use. It is a [*Loss] if the bookmark no longer fits.
func (f *Follower) Poll(ctx context.Context, wait time.Duration) ([]*kgo.Record, error) {
	if len(f.held) == 0 && !f.refused {
		if err := f.fetch(ctx, wait); err != nil {
			return nil, err
		}
	}
	if f.reconnects.happened.Swap(false) {
		f.doubts = checksAfterReconnect
	}
	if f.doubts > 0 {
		loss, err := f.check(ctx)
		switch {
		case err != nil: // Kafka is away, which the caller outlasts by polling again.
			pause := Backoff{Max: min(wait, stall), next: stall}
			return nil, pause.Wait(ctx)
		case loss != nil:
			return nil, loss
		}
		f.doubts--
		f.refused = false
	}
	records := f.held
	f.held = nil
	if len(records) > 0 {
		f.mark = BookmarkAfter(records[len(records)-1])
	}
	return records, nil
}

func (f *Follower) fetch(ctx context.Context, wait time.Duration) error {
	brief, cancel := context.WithTimeout(ctx, max(wait, time.Millisecond))
	defer cancel()
	fetches := f.client.PollFetches(brief)
	for _, failure := range fetches.Errors() {
		tooLarge, isTooLarge := errors.AsType[*kgo.ErrDecompressTooLarge](failure.Err)
		switch {
		case isTimeout(failure.Err):
		case refusesBookmark(failure.Err, f.mark):
			f.refused = true
			f.Doubt()
		case errors.Is(failure.Err, kerr.UnknownTopicID):
			return &Loss{Topic: f.topic, Partition: f.partition, To: f.mark.Next, Reused: true}
		case isTooLarge:
			from := tooLarge.Offset
			next := tooLarge.NextOffset
			return &Loss{Topic: f.topic, Partition: f.partition, From: from, To: next, Safe: next, Near: next}
		default:
			return errFailing(fmt.Sprintf("reading %s/%d", f.topic, f.partition), failure.Err)
		}
	}
	f.held = fetches.Records()
	return ctx.Err()
}

func (f *Follower) check(ctx context.Context) (*Loss, error) {
	described, err := f.cluster.describe(ctx, f.topic)
	if err != nil {
		return nil, err
	}
	return f.cluster.logOf(described, f.partition).check(ctx, f.mark, f.refused)
}
