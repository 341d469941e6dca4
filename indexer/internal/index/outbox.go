package index

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// Applying a change can call for more records on the timelines topic: changes to other entities, and tombstones for
// versions that have lost. These are its *follow-ups*. The store and Kafka share no transaction, and yet no follow-up
// may be lost. A lost one would leave a deleted activity in some timeline, or its text in Kafka, for good.
//
// To write them to Kafka right after the commit is tempting. But a crash in between loses them, since the checkpoint
// has passed their cause. To write them before the commit would make ingestion wait for Kafka. And either way, each
// rebuild of an index would write again the follow-ups of all that it reads.
//
// So each partition has an *outbox* among its keys, and a follow-up passes through these states:
//
//	stored    It is put in the outbox by the batch that applies its cause. A crash keeps both or neither.
//	written   The node has read it with [Index.Owed], and Kafka has acknowledged it. It is still in the outbox.
//	settled   The node has then written a change.Settled to the cause's partition, with an offset. That marker says
//	          that the follow-ups of all changes before the offset are in the topic.
//	cleared   A replica has applied the marker, and has removed those follow-ups from its outbox.
//
// Only the marker clears the outbox, even on the node that wrote it. So all replicas learn it the same way, and any of
// them can do the writing if another dies. Several may write the same follow-ups, which is harmless, like any repeat.
// A replica that is being rebuilt finds the marker further down the log, so it need write nothing old.
//
// The outbox is stored as *items*. An item has the follow-ups of one transaction, and is cleared as a whole, once a
// marker has passed the last of their causes. Replicas cut the log into transactions differently, so a marker can fall
// within an item. That item stays, and all of it is written again. Follow-ups whose marker comes in the same
// transaction as their cause are never stored.
//
// An expiry is one change that can take many transactions, so several items can end at the same offset. They are told
// apart by their *part*. No marker may pass that offset until all parts have been written. So [Index.Owed] holds the
// parts back until the last one is committed, and offers the offset for a marker only with the last.
//
// An item's key is in keys.go. Its value is:
//
//	first offset (long) | list of { partition (long) | key (string) | value (string, empty for a tombstone) }
//
// Only the list of items is kept in memory. The writer of the partition replaces that list after each commit, and
// whoever reads the outbox takes no lock.

// A FollowUp is a record that applying a change calls for on the timelines topic.
type FollowUp struct {
	Partition int32
	Key       []byte
	Value     []byte // Nil for a tombstone.
}

// An outbox lists what a partition's outbox holds in the store. It never changes: a commit publishes a new one.
type outbox struct {
	items []outboxItem // In the order of outboxItem.compare.
	// applied is the offset of the partition's checkpoint. An item that ends after it is of an unfinished expiry.
	applied int64
}

// An outboxItem stands for one transaction's follow-ups.
type outboxItem struct {
	// Their causes lie at offsets from first up to, but not including, end.
	first, end int64
	// part counts, from 1, the transactions of an expiry that takes several. It is 0 for all others.
	part int64
}

func (it outboxItem) compare(other outboxItem) int {
	return cmp.Or(cmp.Compare(it.end, other.end), cmp.Compare(it.part, other.part))
}

func (ix *Index) outbox(partition int32) *outbox { return ix.partitions[partition].outbox.Load() }

// loadOutbox reads a partition's list of items from the store.
func (ix *Index) loadOutbox(partition int32) error {
	// A checkpoint that is damaged is for those who resume from it to report.
	checkpoint, _, _ := ix.Checkpoint(partition)
	loaded := &outbox{applied: checkpoint.Offset}
	for _, space := range []keySpace{spaceOutbox, spaceOutboxPart} {
		err := ix.store.Scan(appendSpace(nil, partition, space), func(key, value []byte) error {
			item := parseOutboxKey(key)
			item.first, _ = binary.Varint(value) // A value that is damaged is for readFollowUps to report.
			loaded.items = append(loaded.items, item)
			return nil
		})
		if err != nil {
			return err
		}
	}
	slices.SortFunc(loaded.items, outboxItem.compare)
	ix.partitions[partition].outbox.Store(loaded)
	return nil
}

// Owes reports whether a change before the given offset has follow-ups that are not yet settled.
func (ix *Index) Owes(partition int32, before int64) bool {
	items := ix.outbox(partition).items
	return len(items) > 0 && items[0].first < before
}

// An OutboxCursor is how far a partition's outbox has been read. The zero value is its start.
//
// A cursor holds only for the contents that it was read from. A partition that is dropped and loaded again can owe
// for the same offsets anew, so its outbox is then read from the start.
type OutboxCursor struct {
	generation uint64
	last       outboxItem
}

// Owed is a stretch of one partition's outbox.
type Owed struct {
	FollowUps []FollowUp
	// Next is the cursor after the stretch.
	Next OutboxCursor
	// Settles is the offset for a change.Settled once these follow-ups, and all before them, have been written.
	// It is 0 if the stretch completes no offset.
	Settles int64
}

// Owed returns the oldest follow-ups after a cursor. It reads whole items until it has at least limit follow-ups, so
// it can return more than that.
func (ix *Index) Owed(partition int32, after OutboxCursor, limit int) (Owed, error) {
	generation := ix.partitions[partition].generation.Load()
	if after.generation != generation {
		after = OutboxCursor{generation: generation}
	}
	owed := Owed{Next: after}
	box := ix.outbox(partition)
	for i, item := range box.items {
		if item.compare(owed.Next.last) <= 0 {
			continue
		}
		isUnfinishedExpiry := item.end > box.applied
		if len(owed.FollowUps) >= limit || isUnfinishedExpiry {
			break
		}
		followUps, err := ix.readFollowUps(partition, item)
		if err != nil {
			return Owed{}, err
		}
		if followUps == nil {
			break // It has just been cleared, or its partition dropped. The next list of items will tell which.
		}
		owed.FollowUps = append(owed.FollowUps, followUps...)
		owed.Next.last = item
		isLastPart := i == len(box.items)-1 || box.items[i+1].end != item.end
		if isLastPart {
			owed.Settles = item.end
		}
	}
	return owed, nil
}

// readFollowUps returns nil for an item that is no longer in the store.
func (ix *Index) readFollowUps(partition int32, item outboxItem) (followUps []FollowUp, _ error) {
	value, err := ix.store.Get(outboxKey(partition, item))
	if err != nil || value == "" {
		return nil, err
	}
	r := avrobin.NewReader(value)
	r.Long() // The first offset.
	for left := int64(0); r.More(&left); {
		followUps = append(followUps, readFollowUp(&r))
	}
	if err := r.End(); err != nil {
		return nil, corrupt("outbox", err)
	}
	return followUps, nil
}

func appendFollowUp(b []byte, f FollowUp) []byte {
	b = avrobin.AppendLong(b, int64(f.Partition))
	b = avrobin.AppendString(b, f.Key)
	return avrobin.AppendString(b, f.Value)
}

func readFollowUp(r *avrobin.Reader) (f FollowUp) {
	f.Partition = int32(r.Index(entity.Partitions))
	f.Key = []byte(r.Text())
	if value := r.Text(); value != "" {
		f.Value = []byte(value)
	}
	return f
}
