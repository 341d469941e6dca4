package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A pollResult is what came of one poll.
type pollResult struct {
	// handled is set if the poll had records, and they are done with.
	handled bool
	failure error
	// fenced is set if another process has joined under this member's name.
	fenced        bool
	deletedTopics []string
	// refetch has the partitions whose records in this poll can't be used. They are fetched again from their bookmarks.
	refetch map[topicPartition]bool
}

func (r *pollResult) noteDeleted(topic string) {
	if !slices.Contains(r.deletedTopics, topic) {
		r.deletedTopics = append(r.deletedTopics, topic)
	}
}

// poll does the part of [Group.Process] during which the client lets no rebalance take a partition away.
func (g *Group) poll(ctx context.Context, most int, handle Handler) pollResult {
	brief, cancel := context.WithTimeout(ctx, pollTimeout)
	fetches := g.client.PollRecords(brief, most)
	cancel()
	defer g.client.AllowRebalance()

	// A poll can hold records and errors together, and neither cancels the other.
	result := pollResult{refetch: make(map[topicPartition]bool)}
	fetches.EachError(func(topic string, partition int32, err error) {
		g.noteFetchError(topicPartition{topic: topic, partition: partition}, err, &result)
	})
	if ctx.Err() != nil || result.fenced {
		return result
	}
	g.checkBookmarks(ctx, fetches, &result)
	dropRecords(fetches, result.refetch)
	if fetches.NumRecords() > 0 {
		g.handleRecords(ctx, fetches, handle, &result)
	}
	g.seekToBookmarks(result.refetch)
	return result
}

// noteFetchError acts on an error of a poll. One that is of no partition has an empty topic.
func (g *Group) noteFetchError(at topicPartition, err error, result *pollResult) {
	g.mu.Lock()
	defer g.mu.Unlock()
	pos := g.positions[at]
	_, truncated := errors.AsType[*kgo.ErrDataLoss](err)
	tooLarge, isTooLarge := errors.AsType[*kgo.ErrDecompressTooLarge](err)
	switch {
	case isTimeout(err):
	case errors.Is(err, kerr.FencedInstanceID):
		result.fenced = true
	case errors.Is(err, kerr.UnknownTopicID) && at.topic != "":
		result.noteDeleted(at.topic)
	case pos != nil && (truncated || errors.Is(err, kerr.OffsetOutOfRange)):
		if refusesBookmark(err, pos.bookmark) {
			pos.refused = true
		}
		pos.requestCheck()
		result.refetch[at] = true
	case pos != nil && isTooLarge:
		loss := &Loss{Topic: at.topic, Partition: at.partition, From: tooLarge.Offset, To: tooLarge.NextOffset}
		g.cluster.ReportLoss(g.membership.Group, loss)
		pos.moveTo(BookmarkAt(tooLarge.NextOffset))
		result.refetch[at] = true
	case at.topic == "":
		result.failure = err
	default:
		result.failure = fmt.Errorf("read %s/%d: %w", at.topic, at.partition, err)
	}
}

// handleRecords moves the positions past a poll's records if the handler succeeds, and else has them fetched again.
func (g *Group) handleRecords(ctx context.Context, fetches kgo.Fetches, handle Handler, result *pollResult) {
	wasStuck, err := g.cluster.raiseIfStuck(g.stalledCause(), g.work(), func() error { return handle(ctx, fetches) })
	if wasStuck {
		g.lastFailure = time.Now()
	}
	if err != nil {
		result.failure = err
		addPartitionsWithRecords(result.refetch, fetches)
		return
	}
	result.handled = true
	fetches.EachPartition(g.advance)
}

// advance notes that a partition's records have been handled.
func (g *Group) advance(fetched kgo.FetchTopicPartition) {
	if len(fetched.Records) == 0 {
		return
	}
	g.lastRecord[fetched.Topic] = time.Now()
	bookmark := BookmarkAfter(fetched.Records[len(fetched.Records)-1])
	g.mu.Lock()
	defer g.mu.Unlock()
	pos := g.positions[topicPartition{topic: fetched.Topic, partition: fetched.Partition}]
	if pos == nil {
		return
	}
	pos.moveTo(bookmark)
	pos.lag = max(fetched.HighWatermark-bookmark.Next, 0)
	g.lag.WithLabelValues(fetched.Topic, fmt.Sprint(fetched.Partition)).Set(float64(pos.lag))
}

// seekToBookmarks makes the client fetch some partitions from their bookmarks.
func (g *Group) seekToBookmarks(partitions map[topicPartition]bool) {
	offsets := make(clientOffsets)
	g.mu.Lock()
	for at := range partitions {
		if pos := g.positions[at]; pos != nil {
			offsets.set(at, kgo.EpochOffset{Epoch: -1, Offset: pos.bookmark.Next})
		}
	}
	g.mu.Unlock()
	g.client.SetOffsets(offsets)
}

func addPartitionsWithRecords(set map[topicPartition]bool, fetches kgo.Fetches) {
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		if len(fetched.Records) > 0 {
			set[topicPartition{topic: fetched.Topic, partition: fetched.Partition}] = true
		}
	})
}

// dropRecords takes the records of some partitions out of a poll.
func dropRecords(fetches kgo.Fetches, partitions map[topicPartition]bool) {
	for _, fetch := range fetches {
		for _, topic := range fetch.Topics {
			for i, fetched := range topic.Partitions {
				if partitions[topicPartition{topic: topic.Topic, partition: fetched.Partition}] {
					topic.Partitions[i].Records = nil
				}
			}
		}
	}
}
