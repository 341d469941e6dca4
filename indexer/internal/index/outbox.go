package index

import (
	"encoding/binary"
	"slices"

	"github.com/tideline-feed/tideline/internal/change"
	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/wire"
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

// A debt is one transaction's follow-ups, caused by offsets from first up to end.
type debt struct{ first, end int64 }

// send owes a change to another entity.
func (tx *transaction) send(c *change.Change) {
	f := FollowUp{entity.Named(c.Entity).Partition, c.AppendKey(nil), c.AppendValue(nil)}
	tx.owed = append(tx.owed, followUp{f, tx.offset})
}

// retire owes a tombstone for a change of this partition that has lost.
func (tx *transaction) retire(c *change.Change) {
	tx.owed = append(tx.owed, followUp{FollowUp{Partition: tx.partition, Key: c.AppendKey(nil)}, tx.offset})
}

// settle clears what the offsets before the given one called for, and stores the rest.
func (tx *transaction) settle(before int64) {
	for len(tx.debts) > 0 && tx.debts[0].end <= before {
		tx.batch.Delete(outboxKey(tx.partition, tx.debts[0].end))
		tx.debts = tx.debts[1:]
	}
	owed := slices.DeleteFunc(tx.owed, func(f followUp) bool { return f.cause < before })
	if len(owed) == 0 {
		return
	}
	d := debt{first: owed[0].cause}
	for _, f := range owed {
		d = debt{min(d.first, f.cause), max(d.end, f.cause+1)}
	}
	tx.value = wire.AppendArray(wire.AppendLong(tx.value[:0], d.first), owed, func(b []byte, f followUp) []byte {
		return wire.AppendString(wire.AppendString(wire.AppendLong(b, int64(f.Partition)), f.Key), f.Value)
	})
	tx.batch.Put(outboxKey(tx.partition, d.end), tx.value)
	tx.debts = append(tx.debts, d)
}

func (ix *Index) debts(partition int32) []debt {
	if debts := ix.partitions[partition].debts.Load(); debts != nil {
		return *debts
	}
	return nil
}

func (ix *Index) loadDebts(partition int32) error {
	var debts []debt
	prefix := appendSpace(nil, partition, spaceOutbox)
	err := ix.store.Scan(prefix, func(key, value []byte) error {
		first, _ := binary.Varint(value)
		debts = append(debts, debt{first, int64(binary.BigEndian.Uint64(key[len(prefix):]))})
		return nil
	})
	ix.partitions[partition].debts.Store(&debts)
	return err
}

// Owes reports whether a change before the given offset has follow-ups that are not yet settled.
func (ix *Index) Owes(partition int32, before int64) bool {
	debts := ix.debts(partition)
	return len(debts) > 0 && debts[0].first < before
}

// Owed returns the oldest follow-ups that were caused from an offset on, about
// most of them, and the offset before which none is left out.
func (ix *Index) Owed(partition int32, from int64, most int) (followUps []FollowUp, before int64, _ error) {
	before = from
	for _, d := range ix.debts(partition) {
		if d.end <= from || len(followUps) >= most {
			continue
		}
		value, err := ix.store.Get(outboxKey(partition, d.end))
		if err != nil {
			return nil, 0, err
		}
		before = d.end
		if value == "" {
			continue // It has just been settled.
		}
		r := wire.NewReader(value)
		r.Long()
		for left := int64(0); r.More(&left); {
			f := FollowUp{Partition: int32(r.Index(entity.Partitions)), Key: []byte(r.Text())}
			if value := r.Text(); value != "" {
				f.Value = []byte(value)
			}
			followUps = append(followUps, f)
		}
		if err := r.End(); err != nil {
			return nil, 0, corrupt("outbox", err)
		}
	}
	return followUps, before, nil
}
