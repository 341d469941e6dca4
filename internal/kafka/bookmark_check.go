package kafka

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// checkTimeout bounds each step of checking a bookmark.
	checkTimeout = 3 * time.Second
	// staleLeaderTimeout is how long a broker that is cut off may go on answering as the leader.
	staleLeaderTimeout = 15 * time.Second
	// clockSlack is how far the clocks of a topic's producers may differ before Loss.Near misses records.
	clockSlack = time.Minute
)

// Check looks a bookmark up in its partition. It returns nil if the bookmark still fits.
func (c *Cluster) Check(ctx context.Context, topic string, partition int32, b Bookmark) (*Loss, error) {
	described, err := c.describe(ctx, topic)
	if err != nil {
		return nil, err
	}
	return c.logOf(described, partition).check(ctx, b, false)
}

// check returns what has become of a bookmark. If Kafka has refused a fetch from it, the bookmark
// counts as broken even if the log has since grown past it, which a bare offset would not show.
func (l partitionLog) check(ctx context.Context, b Bookmark, refused bool) (*Loss, error) {
	backoff := Backoff{Max: time.Second, next: 100 * time.Millisecond}
	began := time.Now()
	for {
		loss, err := l.compare(ctx, b, refused)
		if err != nil || loss == nil || !loss.Reused {
			return loss, err
		}
		mayBeStale := len(l.detail.Replicas) > 1 && l.detail.LeaderEpoch < b.epoch
		if !mayBeStale || time.Since(began) > staleLeaderTimeout {
			return loss, l.locate(ctx, b, loss)
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, err
		}
		described, err := l.cluster.describe(ctx, l.topic)
		if err != nil {
			return nil, err
		}
		l = l.cluster.logOf(described, l.partition)
	}
}

// compare tells whether a bookmark fits. If the log's offsets have been reused, it leaves it to locate to say where.
func (l partitionLog) compare(ctx context.Context, b Bookmark, refused bool) (*Loss, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	reused := &Loss{Topic: l.topic, Partition: l.partition, To: b.Next, Reused: true}
	if b.sum != 0 {
		found, _, err := l.recordFrom(ctx, b.Next-1)
		if err != nil && !errors.Is(err, kerr.OffsetOutOfRange) {
			return nil, err
		}
		if found != nil && found.Offset == b.Next-1 {
			if current := BookmarkAfter(found); current.sum != b.sum || current.time != b.time {
				return reused, nil
			}
			if !refused {
				return nil, nil
			}
		}
	}
	// The record is not known, or retention or compaction has taken it. The log's bounds are all there is to go by.
	start, err := l.offsetAt(ctx, earliest)
	if err != nil {
		return nil, err
	}
	if b.Next < start {
		return &Loss{Topic: l.topic, Partition: l.partition, From: b.Next, To: start, Safe: start, Near: start}, nil
	}
	end, err := l.offsetAt(ctx, latest)
	if err != nil {
		return nil, err
	}
	// A reader at the log's start misses nothing of it, whatever Kafka has refused.
	hasGrownBack := refused && b.Next > start
	if b.Next > end || hasGrownBack {
		return reused, nil
	}
	return nil, nil
}

// locate sets in a loss the place where a log parts from the one that a bookmark was made in.
func (l partitionLog) locate(ctx context.Context, b Bookmark, loss *Loss) error {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	start, err := l.offsetAt(ctx, earliest)
	if err != nil {
		return err
	}
	epoch, err := l.leaderEpoch(ctx)
	if err != nil {
		return err
	}
	// A new leader knows exactly how much it has of each earlier leader's records.
	if b.epoch >= 0 && epoch > b.epoch {
		end, err := l.endOfEpoch(ctx, b.epoch)
		if err != nil {
			return err
		}
		if end >= 0 && end < b.Next {
			loss.From = end
			loss.Safe = max(end, start)
			loss.Near = loss.Safe
			return nil
		}
	}
	return l.locateByTime(ctx, b, start, loss)
}

// locateByTime estimates that place. What is stamped later than the bookmark's record was probably written after it.
func (l partitionLog) locateByTime(ctx context.Context, b Bookmark, start int64, loss *Loss) error {
	lastRead := max(min(b.time, time.Now().UnixMilli()), 0)
	parting, err := l.offsetAt(ctx, lastRead+1)
	if err != nil {
		return err
	}
	near, err := l.offsetAt(ctx, max(lastRead-clockSlack.Milliseconds(), 0))
	if err != nil {
		return err
	}
	loss.From = min(parting, b.Next-1)
	loss.Safe = start
	loss.Near = max(min(near, loss.From), start)
	return nil
}

// A reconnectHook notes that a consumer has had to connect to a broker, and so has reason to check its bookmarks.
type reconnectHook struct{ happened atomic.Bool }

// take reports whether that has happened since the last call.
func (r *reconnectHook) take() bool { return r.happened.Swap(false) }

// checksAfterReconnect is two, because the first poll afterwards may still have been fetched from the log as it was.
const checksAfterReconnect = 2

var _ kgo.HookBrokerConnect = (*reconnectHook)(nil)

func (r *reconnectHook) OnBrokerConnect(_ kgo.BrokerMetadata, _ time.Duration, _ net.Conn, err error) {
	if err == nil {
		r.happened.Store(true)
	}
}

// refusesBookmark reports whether an error of a fetch says that a bookmark is not in the log.
func refusesBookmark(err error, b Bookmark) bool {
	if truncated, ok := errors.AsType[*kgo.ErrDataLoss](err); ok {
		return truncated.ResetTo < b.Next
	}
	return errors.Is(err, kerr.OffsetOutOfRange)
}
