package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
	"golang.org/x/sync/errgroup"
)

// An Audit is what a topic has to say about the bookmarks of many partitions. It is for a reader that keeps what it
// has read, and so asks whether the log is still the same, and not where to go on.
type Audit struct {
	TopicID      [16]byte
	Starts, Ends Offsets
	// Lost has, by partition, the evidence that the log no longer has what was read before a bookmark.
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
	var mu sync.Mutex // It guards Lost and Found.
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxFetches)
	for partition, list := range bookmarks {
		for _, bookmark := range list {
			group.Go(func() error {
				verdict, err := c.logOf(described, partition).audit(ctx, bookmark, audit.Ends[partition])
				mu.Lock()
				defer mu.Unlock()
				audit.add(partition, bookmark, verdict)
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return nil, fmt.Errorf("look for records in %s: %w", topic, err)
	}
	return audit, nil
}

func (a *Audit) add(partition int32, bookmark Bookmark, verdict auditVerdict) {
	if verdict.lost != nil {
		a.Lost[partition] = verdict.lost
	}
	if verdict.found {
		a.Found[partition] = max(a.Found[partition], bookmark.Next)
	}
}

// An auditVerdict is what a log says of one bookmark. The zero value means that it can't tell.
type auditVerdict struct {
	// found is set if the bookmark's very record is there.
	found bool
	// lost is the evidence that the log is another one.
	lost error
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
