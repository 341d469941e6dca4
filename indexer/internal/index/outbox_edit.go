package index

import (
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An outboxEdit is the part of a transaction that concerns the partition's outbox. outbox.go explains the mechanism.
type outboxEdit struct {
	partition int32
	// items starts out as the published list, and shares its memory. So it is only resliced and appended to.
	items []outboxItem
	// part is that of the item that this transaction adds.
	part int64

	// cause is the offset of the change that is being applied.
	cause   int64
	pending []pendingFollowUp
	// settledBefore is the highest offset that a marker in this transaction has named.
	settledBefore int64
}

// A pendingFollowUp is one that is not stored yet.
type pendingFollowUp struct {
	record FollowUp
	cause  int64
}

// setCause names the offset of the change that calls for the next follow-ups.
func (o *outboxEdit) setCause(offset int64) { o.cause = offset }

func (o *outboxEdit) add(record FollowUp) {
	o.pending = append(o.pending, pendingFollowUp{record: record, cause: o.cause})
}

// addChange adds a change to another entity.
func (o *outboxEdit) addChange(c *change.Change) {
	o.add(FollowUp{Partition: entity.Named(c.Entity).Partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)})
}

// addTombstone adds the tombstone for a change of this partition. The change needs no content, since its key has none.
func (o *outboxEdit) addTombstone(c *change.Change) {
	o.add(FollowUp{Partition: o.partition, Key: c.AppendKey(nil)})
}

// addFeatureTombstones adds the tombstones for versions of an activity's features, or of the entity's if that is "".
func (o *outboxEdit) addFeatureTombstones(name string, activity entry.Key, versions ...change.Version) {
	for _, version := range versions {
		o.addTombstone(&change.Change{Kind: change.Measured, Entity: name, Activity: activity, Version: version})
	}
}

// noteSettled takes the offset of a settled marker. Markers of several replicas can come in any order.
func (o *outboxEdit) noteSettled(before int64) { o.settledBefore = max(o.settledBefore, before) }

// clearSettled removes the follow-ups that the markers have passed. It comes after all the transaction's changes,
// since those are not applied in the order of their offsets.
func (o *outboxEdit) clearSettled(w *writeBuffers) {
	for len(o.items) > 0 && o.items[0].end <= o.settledBefore {
		w.main.Delete(outboxKey(o.partition, o.items[0]))
		o.items = o.items[1:]
	}
	o.pending = slices.DeleteFunc(o.pending, func(f pendingFollowUp) bool { return f.cause < o.settledBefore })
}

// store writes the pending follow-ups as one item. It returns the list of items that holds once that is committed.
func (o *outboxEdit) store(w *writeBuffers) []outboxItem {
	if len(o.pending) == 0 {
		return o.items
	}
	item := outboxItem{first: o.pending[0].cause, part: o.part}
	for _, f := range o.pending {
		item.first = min(item.first, f.cause)
		item.end = max(item.end, f.cause+1)
	}
	w.value = avrobin.AppendLong(w.value[:0], item.first)
	w.value = avrobin.AppendArray(w.value, o.pending, func(b []byte, f pendingFollowUp) []byte {
		return appendFollowUp(b, f.record)
	})
	w.main.Put(outboxKey(o.partition, item), w.value)
	return append(o.items, item)
}
