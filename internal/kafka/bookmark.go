package kafka

import (
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Bookmarks
//
// An offset does not name one record for ever. When Kafka loses the tail of a log, or a topic is created anew, the
// same offsets are given to other records. A reader that remembers only an offset then skips those records, and
// whoever waits for its commit believes that they have been read.
//
// So a reader keeps a bookmark: its offset, and a fingerprint of the record before it. The invariant is that a reader
// goes on from a bookmark only while the log still has what was read before it. The bookmark travels in the metadata
// of a commit, which other clients ignore, so the partition's next owner can check it too.
//
// A check costs a fetch, so it is made only when the log may have changed under the reader:
//
//   - when the reader takes a partition over;
//   - when it has had to connect to a broker, since a broker that loses a tail has restarted;
//   - when Kafka refuses a fetch as out of range, or the client finds that a new leader has truncated the log;
//   - in a group whose fetches name no topic id, when records come after a pause.
//
// Records that have been fetched wait until the check is made. It fetches the record before the bookmark, and finds
// one of these:
//
//	the same record          The bookmark fits.
//	another record           The offsets have been reused.
//	no record, or no         Retention or compaction may have taken it, so the log's bounds decide. Before the start,
//	fingerprint to go by     the head was deleted unread. Beyond the end, the tail is lost. In between, it fits.
//
// If the head is gone, the reader reports that and goes on at the new start. If offsets have been reused, it reports
// that and goes back to where the new log parts from the old. A later leader can tell that place exactly. Otherwise it
// is estimated from timestamps, and a [Loss] offers a safe offset and a near one. One case looks like a lost tail and
// is none: a leader that has been replaced may not know it yet, and answer from a log that is too short. Its epoch is
// lower than the bookmark's, so the check waits a while for the true leader.
//
// A bookmark is a plain value, and a check shares nothing with another. Each reader guards its own.
//
// To rely on Kafka's own signs is tempting, and we do act on them, but none is enough. "Offset out of range" stops as
// soon as the log has grown back. A leader epoch does not rise on every broker that loses a tail, and starts again
// with a new topic. Topic ids reach a fetch only from Kafka 3.1 on.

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

// BookmarkIn returns a bookmark that knows of the record before it only the leader epoch, which may be -1.
func BookmarkIn(next int64, epoch int32) Bookmark { return Bookmark{Next: next, epoch: epoch} }

// BookmarkAfter returns the bookmark of a reader whose last record was r.
func BookmarkAfter(r *kgo.Record) Bookmark {
	sum := xxhash.Sum64(r.Key)*31 + xxhash.Sum64(r.Value)
	sum |= 1 // Zero stands for a record that is not known.
	return Bookmark{Next: r.Offset + 1, epoch: r.LeaderEpoch, time: r.Timestamp.UnixMilli(), sum: sum}
}

// Time returns the timestamp of the last record that was read, or the zero time if that is not known.
func (b Bookmark) Time() time.Time {
	if b.sum == 0 {
		return time.Time{}
	}
	return time.UnixMilli(b.time)
}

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

// bookmarkFormat is that of a commit's metadata: the offset, the epoch, the time and the sum.
const bookmarkFormat = "tideline/1 %d %d %d %x"

func (b Bookmark) metadata() string {
	return fmt.Sprintf(bookmarkFormat, b.Next, b.epoch, b.time, b.sum)
}

// parseBookmark reads a commit's metadata, in which other clients put what they like.
func parseBookmark(metadata string) (b Bookmark, ok bool) {
	_, err := fmt.Sscanf(metadata, bookmarkFormat, &b.Next, &b.epoch, &b.time, &b.sum)
	return b, err == nil
}

// committedBookmark returns the bookmark at a commit's offset. It ignores metadata that is of another offset.
func committedBookmark(offset int64, epoch int32, metadata string) Bookmark {
	if b, ok := parseBookmark(metadata); ok && b.Next == offset {
		return b
	}
	return Bookmark{Next: offset, epoch: epoch}
}
