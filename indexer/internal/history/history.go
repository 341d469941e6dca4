// Package history tells whether a copy of a partition, in an index or in a backup, was made from the log that Kafka
// has now.
//
// A copy is only of use with the log that it was made from, since it is brought up to date from an offset on. But
// Kafka gives offsets out again when it loses a tail, and when a topic is created anew. A copy that is taken for good
// then holds changes that no rebuild will find, and never gets those that now have the same offsets.
//
// To compare the copy's offset with the end of the log is tempting, but it works only until the log has grown back.
// So we also check the topic's id, the leader epoch and the last record that was read. Each has a gap that another
// covers. An epoch does not rise on the embedded broker, and is used again by a Kafka that is restored from a
// snapshot. And compaction may have removed the record.
package history

import (
	"context"
	"errors"
	"fmt"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Position is how far a copy has read its partition.
type Position struct {
	index.Checkpoint
	// Bookmark, if not nil, is after a record that was read at or near the checkpoint.
	Bookmark *kafka.Bookmark
}

// BookmarksCheckpoint reports whether the bookmark is after the very last record that the copy read.
func (p Position) BookmarksCheckpoint() bool { return p.Bookmark != nil && p.Bookmark.Next == p.Offset }

// bookmarks returns all that can be looked up in the log. A checkpoint knows only an offset and an epoch, so an earlier
// bookmark, which knows its record, adds to it.
func (p Position) bookmarks() []kafka.Bookmark {
	bare := kafka.BookmarkIn(p.Offset, p.Epoch)
	switch {
	case p.Bookmark == nil:
		return []kafka.Bookmark{bare}
	case p.BookmarksCheckpoint():
		return []kafka.Bookmark{*p.Bookmark}
	default:
		return []kafka.Bookmark{bare, *p.Bookmark}
	}
}

// ErrOtherTopic is why a copy of an earlier topic, or of another Kafka's, does not fit.
var ErrOtherTopic = errors.New("it was made from another topic")

// A Report says which copies fit the log.
type Report struct {
	TopicID      [16]byte
	Starts, Ends kafka.Offsets
	// Misfits has the reason for each partition whose copy does not fit.
	Misfits map[int32]error
	// Proven are the partitions whose log still has the last record that the copy read. The others that fit have no
	// evidence against them, and none for them either.
	Proven entity.PartitionSet
}

// A Check compares the positions of some partitions with the log. Its error says that Kafka did not answer.
type Check func(context.Context, map[int32]Position) (*Report, error)

// Against returns the check against a topic.
func Against(cluster *kafka.Cluster, topic string) Check {
	return func(ctx context.Context, positions map[int32]Position) (*Report, error) {
		bookmarks := make(map[int32][]kafka.Bookmark, len(positions))
		for p, position := range positions {
			bookmarks[p] = position.bookmarks()
		}
		audit, err := cluster.Audit(ctx, topic, bookmarks)
		if err != nil {
			return nil, err
		}
		report := &Report{
			TopicID: audit.TopicID,
			Starts:  audit.Starts,
			Ends:    audit.Ends,
			Misfits: make(map[int32]error),
		}
		for p, position := range positions {
			switch {
			case position.TopicID != audit.TopicID:
				report.Misfits[p] = fmt.Errorf("%w called %s, on another Kafka or since deleted", ErrOtherTopic, topic)
			case audit.Lost[p] != nil:
				report.Misfits[p] = audit.Lost[p]
			case position.Offset < audit.Starts[p]:
				report.Misfits[p] = fmt.Errorf("it has read %s/%d up to offset %d, and the log now starts at %d",
					topic, p, position.Offset, audit.Starts[p])
			case audit.Found[p] >= position.Offset:
				report.Proven.Add(p)
			}
		}
		return report, nil
	}
}
