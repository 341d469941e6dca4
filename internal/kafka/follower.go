package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// recheckAfter is the pause after a check that has failed.
const recheckAfter = 250 * time.Millisecond

// A Follower reads one partition outside any consumer group, and never skips a record without saying so.
// It belongs to one goroutine.
type Follower struct {
	cluster *Cluster
	topicPartition
	client     *kgo.Client
	reconnects reconnectHook
	bookmark   Bookmark
	// checksDue is how many more polls check the bookmark.
	checksDue int
	// refused is set if Kafka has said that the bookmark is not in the log.
	refused bool
	// fetched are records that no poll has returned yet, because they wait for a check.
	fetched []*kgo.Record
}

// Follow returns a follower that starts at a bookmark, which the caller has checked. The caller closes it.
func (c *Cluster) Follow(role, topic string, partition int32, from Bookmark) (*Follower, error) {
	f := &Follower{cluster: c, topicPartition: topicPartition{topic: topic, partition: partition}, bookmark: from}
	client, err := c.consumer(role, c.config.FetchBytes/lightShare,
		kgo.ConsumePartitions(fetchOffsets{topic: {partition: kgo.NewOffset().At(from.Next)}}),
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.FetchMaxWait(5*time.Second),
		kgo.WithHooks(&f.reconnects))
	if err != nil {
		return nil, err
	}
	f.client = client
	return f, nil
}

// Close releases the follower's connections.
func (f *Follower) Close() { f.client.Close() }

// Bookmark returns the place after the records that have been polled.
func (f *Follower) Bookmark() Bookmark { return f.bookmark }

// requestCheck makes the next poll check the bookmark.
func (f *Follower) requestCheck() { f.checksDue = max(f.checksDue, 1) }

// Poll returns the next records, markers included, or none if none come within the wait.
// After an error the follower is of no more use. It is a [*Loss] if the bookmark no longer fits.
func (f *Follower) Poll(ctx context.Context, wait time.Duration) ([]*kgo.Record, error) {
	if len(f.fetched) == 0 && !f.refused {
		if err := f.fetch(ctx, wait); err != nil {
			return nil, err
		}
	}
	if f.reconnects.take() {
		f.checksDue = checksAfterReconnect
	}
	if f.checksDue > 0 {
		loss, err := f.check(ctx)
		if err != nil {
			return nil, sleep(ctx, min(wait, recheckAfter)) // Kafka is away. The next poll tries again.
		}
		if loss != nil {
			return nil, loss
		}
		f.checksDue--
		f.refused = false
	}
	records := f.fetched
	f.fetched = nil
	if len(records) > 0 {
		f.bookmark = BookmarkAfter(records[len(records)-1])
	}
	return records, nil
}

func (f *Follower) fetch(ctx context.Context, wait time.Duration) error {
	brief, cancel := context.WithTimeout(ctx, max(wait, time.Millisecond))
	defer cancel()
	fetches := f.client.PollFetches(brief)
	for _, failure := range fetches.Errors() {
		if err := f.noteFetchError(failure.Err); err != nil {
			return err
		}
	}
	f.fetched = fetches.Records()
	return ctx.Err()
}

// noteFetchError returns nil if the follower can go on.
func (f *Follower) noteFetchError(err error) error {
	tooLarge, isTooLarge := errors.AsType[*kgo.ErrDecompressTooLarge](err)
	switch {
	case isTimeout(err):
		return nil
	case refusesBookmark(err, f.bookmark):
		f.refused = true
		f.requestCheck()
		return nil
	case errors.Is(err, kerr.UnknownTopicID):
		return &Loss{Topic: f.topic, Partition: f.partition, To: f.bookmark.Next, Reused: true}
	case isTooLarge:
		next := tooLarge.NextOffset
		return &Loss{Topic: f.topic, Partition: f.partition, From: tooLarge.Offset, To: next, Safe: next, Near: next}
	default:
		return errFailing(fmt.Sprintf("reading %s/%d", f.topic, f.partition), err)
	}
}

func (f *Follower) check(ctx context.Context) (*Loss, error) {
	described, err := f.cluster.describe(ctx, f.topic)
	if err != nil {
		return nil, err
	}
	return f.cluster.logOf(described, f.partition).check(ctx, f.bookmark, f.refused)
}
