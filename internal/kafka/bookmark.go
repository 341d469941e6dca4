package kafka

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// An offset does not name one record for ever. When Kafka loses the tail of a log, or a topic is created anew, the
// same offsets are given to other records. A reader that remembers only an offset then passes over those records,
// and whoever waits for its commit believes that they have been read.
//
// So a reader keeps a bookmark: its offset, and a fingerprint of the record before it. It looks that record up
// whenever it takes a partition over, and whenever the log may have changed under it. If the record is another one,
// or the log ends before it, the reader says so and goes back. The bookmark travels in the metadata of a commit,
// which readers that know nothing of it ignore.
//
// Kafka's own signs are tempting, and we do act on them, but none is enough. "Offset out of range" stops as soon as
// the log has grown back. A leader epoch does not rise on every broker that loses a tail, and starts again with a
// new topic. Topic ids reach a fetch only from Kafka 3.1 on.

// A Bookmark is a reader's place in a partition.
type Bookmark struct {
	// Next is the offset to read next.
	Next int64
	// The rest is of the record before Next. If that record is not known, the sum is zero and the epoch may be -1.
	epoch int32
	time  int64 // Unix milliseconds.
	sum   uint64
}

// BookmarkAt returns a bookmark that knows only its offset.
func BookmarkAt(next int64) Bookmark { return Bookmark{Next: next, epoch: -1} }

// BookmarkAfter returns the bookmark of a reader whose last record was r.
func BookmarkAfter(r *kgo.Record) Bookmark {
	sum := xxhash.Sum64(r.Key)*31 + xxhash.Sum64(r.Value)
	return Bookmark{Next: r.Offset + 1, epoch: r.LeaderEpoch, time: r.Timestamp.UnixMilli(), sum: sum | 1}
}

// Time returns the timestamp of the last record that was read, or the zero time if that is not known.
func (b Bookmark) Time() time.Time {
	if b.sum == 0 {
		return time.Time{}
	}
	return time.UnixMilli(b.time)
}

const bookmarkFormat = "tideline/1 %d %d %d %x"

func (b Bookmark) metadata() string {
	return fmt.Sprintf(bookmarkFormat, b.Next, b.epoch, b.time, b.sum)
}

// parseBookmark reads a commit's metadata, in which other clients put what they like.
func parseBookmark(metadata string) (b Bookmark, ok bool) {
	_, err := fmt.Sscanf(metadata, bookmarkFormat, &b.Next, &b.epoch, &b.time, &b.sum)
	return b, err == nil
}

// committedBookmark returns the bookmark of a commit that says where its reader goes on.
func committedBookmark(offset int64, epoch int32, metadata string) Bookmark {
	if b, ok := parseBookmark(metadata); ok && b.Next == offset {
		return b
	}
	return Bookmark{Next: offset, epoch: epoch}
}

// A Loss says that a bookmark no longer fits its log. Kafka has lost or deleted the offsets From up to To.
type Loss struct {
	Topic     string
	Partition int32
	From, To  int64
	// Reused is set if the log has lost its tail or is a new one, so that these offsets may now hold other records.
	// Otherwise it has lost its head, and now starts at To.
	Reused bool
	// Safe is an offset from which a reader misses nothing that the log holds. Near is later if Kafka can't tell
	// where the log has changed: it repeats less, and misses only new records with old timestamps.
	Safe, Near int64
}

func (l *Loss) Error() string {
	if l.Reused {
		return fmt.Sprintf("%s/%d no longer has what was read before offset %d", l.Topic, l.Partition, l.To)
	}
	return fmt.Sprintf("%s/%d starts at offset %d, and was read only up to %d", l.Topic, l.Partition, l.To, l.From)
}

const (
	// checkTimeout bounds each step of checking a bookmark.
	checkTimeout = 3 * time.Second
	// deposition is how long a broker that is cut off may go on answering as the leader, with a log that is too short.
	deposition = 15 * time.Second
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
	for began := time.Now(); ; {
		loss, err := l.compare(ctx, b, refused)
		if err != nil || loss == nil || !loss.Reused {
			return loss, err
		}
		mayBeDeposed := len(l.detail.Replicas) > 1 && l.detail.LeaderEpoch < b.epoch
		if !mayBeDeposed || time.Since(began) > deposition {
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
			if now := BookmarkAfter(found); now.sum != b.sum || now.time != b.time {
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
	if b.Next > end || refused && b.Next > start {
		return reused, nil
	}
	return nil, nil
}

// locate works out where a log parts from the one that a bookmark was made in.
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
	// Failing that, what is stamped later than the bookmark's record was probably written after it.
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

// A reconnections is a consumer's hook. A broker that has lost a tail has restarted, so a
// consumer that has had to connect has reason to check its bookmarks.
type reconnections struct{ happened atomic.Bool }

// checksAfterReconnect is two, because the first poll afterwards may still have been fetched from the log as it was.
const checksAfterReconnect = 2

var _ kgo.HookBrokerConnect = (*reconnections)(nil)

func (r *reconnections) OnBrokerConnect(_ kgo.BrokerMetadata, _ time.Duration, _ net.Conn, err error) {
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
