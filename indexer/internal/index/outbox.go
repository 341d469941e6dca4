package index

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A FollowUp is a record that applying a change calls for on the timelines topic.
//
// It is stored in the partition's outbox in the batch that applies the change.
// It leaves when the log says, by a [change.Settled], that some replica has
// written it. So none is lost in a crash, and a rebuild doesn't write them all again.
type FollowUp struct {
	Partition int32
	Key       []byte
	Value     []byte // Nil for a tombstone.
}

type followUp struct {
	FollowUp
	cause int64 // The offset of the change that called for it.
}

// An outbox lists what a partition owes. It never changes: a commit publishes a new one.
type outbox struct {
	debts []debt // In the order of [debt.compare].
	// applied is the partition's checkpoint. A debt that ends after it is of an expiry that has more parts to come.
	applied int64
}

// A debt is one transaction's follow-ups, caused by offsets from first up to end.
type debt struct {
	first, end int64
	// part counts, from 1, the transactions of an expiry that takes several. It is 0 for all others.
	part int64
}

func (d debt) compare(other debt) int {
	return cmp.Or(cmp.Compare(d.end, other.end), cmp.Compare(d.part, other.part))
}

// send owes a change to another entity.
func (tx *transaction) send(c *change.Change) {
	f := FollowUp{entity.Named(c.Entity).Partition, c.AppendKey(nil), c.AppendValue(nil)}
	tx.owed = append(tx.owed, followUp{f, tx.offset})
}

// retire owes a tombstone for a change of this partition that has lost.
func (tx *transaction) retire(c *change.Change) {
	tx.owed = append(tx.owed, followUp{FollowUp{Partition: tx.partition, Key: c.AppendKey(nil)}, tx.offset})
}

// settle clears what the offsets before the given one called for.
func (tx *transaction) settle(before int64) {
	for len(tx.debts) > 0 && tx.debts[0].end <= before {
		tx.batch.Delete(outboxKey(tx.partition, tx.debts[0]))
		tx.debts = tx.debts[1:]
	}
	tx.owed = slices.DeleteFunc(tx.owed, func(f followUp) bool { return f.cause < before })
}

// storeDebt puts the transaction's follow-ups in the outbox.
func (tx *transaction) storeDebt() {
	if len(tx.owed) == 0 {
		return
	}
	d := debt{first: tx.owed[0].cause, part: tx.part}
	for _, f := range tx.owed {
		d.first = min(d.first, f.cause)
		d.end = max(d.end, f.cause+1)
	}
	tx.value = avrobin.AppendArray(avrobin.AppendLong(tx.value[:0], d.first), tx.owed, func(b []byte, f followUp) []byte {
		return avrobin.AppendString(avrobin.AppendString(avrobin.AppendLong(b, int64(f.Partition)), f.Key), f.Value)
	})
	tx.batch.Put(outboxKey(tx.partition, d), tx.value)
	tx.debts = append(tx.debts, d)
}

func (ix *Index) outbox(partition int32) *outbox { return ix.partitions[partition].outbox.Load() }

func (ix *Index) loadOutbox(partition int32) error {
	// A checkpoint that is damaged is for those who resume from it to report.
	checkpoint, _, _ := ix.Checkpoint(partition)
	loaded := &outbox{applied: checkpoint.Offset}
	for _, space := range []byte{spaceOutbox, spaceOutboxPart} {
		prefix := appendSpace(nil, partition, space)
		err := ix.store.Scan(prefix, func(key, value []byte) error {
			first, _ := binary.Varint(value)
			d := debt{first: first, end: int64(binary.BigEndian.Uint64(key[len(prefix):]))}
			d.part, _ = binary.Varint(key[len(prefix)+8:])
			loaded.debts = append(loaded.debts, d)
			return nil
		})
		if err != nil {
			return err
		}
	}
	slices.SortFunc(loaded.debts, debt.compare)
	ix.partitions[partition].outbox.Store(loaded)
	return nil
}

// Owes reports whether a change before the given offset has follow-ups that are not yet settled.
func (ix *Index) Owes(partition int32, before int64) bool {
	debts := ix.outbox(partition).debts
	return len(debts) > 0 && debts[0].first < before
}

// An OutboxCursor is how far a partition's outbox has been read. The zero value is its start.
//
// A cursor holds only for the contents that it was read from. A partition that is dropped and loaded again can owe
// for the same offsets anew, so its outbox is then read from the start.
type OutboxCursor struct {
	generation uint64
	last       debt
}

// Owed is a stretch of one partition's outbox.
type Owed struct {
	FollowUps []FollowUp
	// Next is the cursor after the stretch.
	Next OutboxCursor
	// Settles is the offset for a [change.Settled] once these follow-ups, and all before them, have been written.
	// It is 0 if the stretch completes no offset.
	Settles int64
}

// Owed returns the oldest follow-ups after a cursor, about most of them.
func (ix *Index) Owed(partition int32, after OutboxCursor, most int) (Owed, error) {
	owed := Owed{Next: OutboxCursor{generation: ix.partitions[partition].generation.Load()}}
	if after.generation == owed.Next.generation {
		owed.Next = after
	}
	box := ix.outbox(partition)
	for i, d := range box.debts {
		if d.compare(owed.Next.last) <= 0 {
			continue
		}
		if len(owed.FollowUps) >= most || d.end > box.applied {
			break
		}
		followUps, err := ix.readDebt(partition, d)
		if err != nil {
			return Owed{}, err
		}
		if followUps == nil {
			break // It has just been settled, or its partition dropped. The next outbox will tell which.
		}
		owed.FollowUps = append(owed.FollowUps, followUps...)
		owed.Next.last = d
		if i == len(box.debts)-1 || box.debts[i+1].end != d.end {
			owed.Settles = d.end
		}
	}
	return owed, nil
}

// readDebt returns nil for a debt that is no longer in the store.
func (ix *Index) readDebt(partition int32, d debt) (followUps []FollowUp, _ error) {
	value, err := ix.store.Get(outboxKey(partition, d))
	if value == "" {
		return nil, err
	}
	r := avrobin.NewReader(value)
	r.Long() // The first offset.
	for left := int64(0); r.More(&left); {
		f := FollowUp{Partition: int32(r.Index(entity.Partitions)), Key: []byte(r.Text())}
		if value := r.Text(); value != "" {
			f.Value = []byte(value)
		}
		followUps = append(followUps, f)
	}
	if err := r.End(); err != nil {
		return nil, corrupt("outbox", err)
	}
	return followUps, nil
}
