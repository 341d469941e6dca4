package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

// BookmarkIn returns a bookmark that knows of the record before it only the leader epoch, which may be -1.
func BookmarkIn(next int64, epoch int32) Bookmark { return Bookmark{Next: next, epoch: epoch} }

// Contradicts reports whether r stands just before the bookmark, and is not the record that was read there.
func (b Bookmark) Contradicts(r *kgo.Record) bool {
	if r.Offset != b.Next-1 {
		return false
	}
	otherEpoch := b.epoch >= 0 && r.LeaderEpoch >= 0 && r.LeaderEpoch != b.epoch
	otherContent := b.sum != 0 && BookmarkAfter(r).sum != b.sum
	return otherEpoch || otherContent
}

// MarshalText implements [encoding.TextMarshaler].
func (b Bookmark) MarshalText() ([]byte, error) { return []byte(b.metadata()), nil }

// UnmarshalText reads what [Bookmark.MarshalText] wrote.
func (b *Bookmark) UnmarshalText(text []byte) error {
	parsed, ok := parseBookmark(string(text))
	if !ok {
		return fmt.Errorf("%.80q is not a bookmark", text)
	}
	*b = parsed
	return nil
}

// An Audit is what a topic has to say about the bookmarks of many partitions. It is for a reader that keeps what it
// has read, and so asks whether the log is still the same, and not where to go on.
type Audit struct {
	TopicID      [16]byte
	Starts, Ends Offsets
	// Lost says, by partition, how it shows that the log no longer has what was read before a bookmark.
	Lost map[int32]error
	// Found has, by partition, the latest bookmark whose very record is in the log. A partition can be in neither
	// map, since compaction removes records.
	Found Offsets
}

// Audit looks bookmarks up in a topic. It fails if Kafka does not answer for all of its partitions.
func (c *Cluster) Audit(ctx context.Context, topic string, bookmarks map[int32][]Bookmark) (*Audit, error) {
	described, err := c.describe(ctx, topic)
	if err != nil {
		return nil, err
	}
	audit := &Audit{TopicID: described.ID, Lost: make(map[int32]error), Found: make(Offsets)}
	audit.Starts, audit.Ends, err = c.Bounds(ctx, topic)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxFetches)
	for p, list := range bookmarks {
		for _, b := range list {
			group.Go(func() error {
				verdict, err := c.logOf(described, p).audit(ctx, b, audit.Ends[p])
				mu.Lock()
				defer mu.Unlock()
				if verdict.lost != nil {
					audit.Lost[p] = verdict.lost
				}
				if verdict.found {
					audit.Found[p] = max(audit.Found[p], b.Next)
				}
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return nil, fmt.Errorf("look for records in %s: %w", topic, err)
	}
	return audit, nil
}

type auditVerdict struct {
	found bool
	lost  error
}

func (l partitionLog) audit(ctx context.Context, b Bookmark, end int64) (auditVerdict, error) {
	lost := func(format string, args ...any) (auditVerdict, error) {
		how := fmt.Sprintf(format, args...)
		reason := fmt.Errorf("it has read %s/%d up to offset %d, %s", l.topic, l.partition, b.Next, how)
		return auditVerdict{lost: reason}, nil
	}
	if b.Next > end {
		return lost("and the log ends at %d", end)
	}
	if b.Next == 0 {
		return auditVerdict{}, nil
	}
	if b.epoch >= 0 && b.epoch != l.detail.LeaderEpoch {
		epochEnd, err := l.endOfEpoch(ctx, b.epoch)
		if err != nil {
			return auditVerdict{}, err
		}
		if epochEnd >= 0 && epochEnd < b.Next {
			return lost("and a later leader has written other records from offset %d on", epochEnd)
		}
	}
	record, _, err := l.recordFrom(ctx, b.Next-1)
	if err != nil && !errors.Is(err, kerr.OffsetOutOfRange) {
		return auditVerdict{}, err
	}
	if record == nil || record.Offset != b.Next-1 {
		return auditVerdict{}, nil
	}
	if b.Contradicts(record) {
		return lost("and the log now has another record at %d", record.Offset)
	}
	return auditVerdict{found: b.sum != 0}, nil
}
