package index

import (
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Retention removes the activities from before some time, the *cutoff*. If each node did that by its own clock,
// replicas would differ, and one could write a tombstone for what another still shows. So no node expires anything by
// itself. One that finds something due, with [Index.HoldsOlder], writes a change.Expired with the cutoff to the
// partition. Every replica applies that marker at the same place in the log, and removes the same things:
//
//   - Each activity, or copy of one, whose own time is before the cutoff. Its features go with it.
//   - Each orphan that last changed before the cutoff. See orphans.go.
//
// Each removed version gets a tombstone, so it leaves Kafka too. Nothing is left of it, so an old activity that is
// delivered again is filed again, until the next expiry. Deletes, relations and the features of entities never expire.
//
// The first expiry of a partition can remove millions of activities, which don't fit in one transaction's memory. So
// an expiry commits in *parts*, each with its own tombstones in the outbox. Readers see each part as it is committed.
// Only the last part moves the checkpoint. After a crash the marker is therefore applied again, and removes what is
// left. It numbers its parts on from those in the outbox, so that it overwrites none of them. The partition's lock is
// held throughout, and later changes wait.
//
// To stop after one part and leave the rest to the next expiry is tempting. But compaction keeps only a partition's
// last marker, so a replica that is rebuilt would remove less than one that saw them all.

// HoldsOlder reports whether a partition has an activity, or an orphan, from before a time in Unix nanoseconds.
func (ix *Index) HoldsOlder(partition int32, cutoff int64) (bool, error) {
	names, err := ix.entitiesWithOlder(partition, cutoff)
	if err != nil {
		return false, err
	}
	if len(names) > 0 {
		return true, nil
	}
	var found bool
	err = scanOrphans(ix.store, partition, cutoff, func(activityName) error {
		found = true
		return errStopScan
	})
	return found, err
}

// entitiesWithOlder returns each entity that has an activity from before the cutoff, once. It reads no blob.
func (ix *Index) entitiesWithOlder(partition int32, cutoff int64) (names []string, _ error) {
	err := scanByEntity(ix.store, partition, spaceMeta, func(name, rest, meta string) error {
		isListed := len(names) > 0 && names[len(names)-1] == name
		isOfBlob := rest != "" // Otherwise the key is that of the entity's features.
		if !isListed && isOfBlob && timeline.OldestTime(meta) < cutoff {
			names = append(names, name)
		}
		return nil
	})
	return names, err
}

// A part of an expiry ends with this many activities, or this many bytes of them.
const (
	partActivities = 1 << 12
	partBytes      = 4 << 20
	// bytesPerFeature is counted for each feature, since each can call for a tombstone of its own.
	bytesPerFeature = 64
)

// An expiry applies one change.Expired. It belongs to the goroutine that holds the partition's lock.
type expiry struct {
	ix        *Index
	partition int32
	// offset is that of the marker, and cutoff is its time.
	offset, cutoff int64
	// committedParts counts those before a crash too.
	committedParts int64

	// tx is the part that is being gathered. activities and bytes are what it has removed so far.
	tx                *transaction
	activities, bytes int
}

func (ix *Index) expire(partition int32, marker *Logged, next Checkpoint) error {
	x := &expiry{ix: ix, partition: partition, offset: marker.Offset, cutoff: marker.Before}
	for _, item := range ix.outbox(partition).items {
		if item.end == marker.Offset+1 {
			x.committedParts = item.part
		}
	}
	x.beginPart()
	defer func() { x.tx.end() }() // By then x.tx may be another transaction.

	names, err := ix.entitiesWithOlder(partition, x.cutoff)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := x.expireEntity(entity.Named(name)); err != nil {
			return err
		}
	}
	if err := scanOrphans(ix.store, partition, x.cutoff, x.expireOrphan); err != nil {
		return err
	}
	if x.committedParts == 0 {
		x.tx.outbox.part = 0 // The first release knows no parts, and most expiries need none.
	}
	return x.tx.commit(&next)
}

func (x *expiry) beginPart() {
	part := x.committedParts + 1
	// Each commit of a timeline needs a stamp of its own. Other commits take their checkpoint, which is positive.
	const partBits = 20
	stamp := -(x.offset<<partBits + part)
	x.tx = x.ix.begin(x.partition, stamp)
	x.tx.outbox.part = part
	x.tx.outbox.setCause(x.offset)
	x.activities = 0
	x.bytes = 0
}

func (x *expiry) partIsFull() bool { return x.activities >= partActivities || x.bytes >= partBytes }

// commitPart commits a part that is not the last, and begins the next.
func (x *expiry) commitPart() error {
	if err := x.tx.commit(nil); err != nil {
		return err
	}
	x.tx.end()
	x.committedParts++
	x.beginPart()
	return nil
}

// expireEntity removes all that is due from an entity's timelines, in as many parts as that takes.
func (x *expiry) expireEntity(ref entity.Ref) error {
	for {
		edit := entityEdit{tx: x.tx, ref: ref}
		if err := x.fillPart(&edit); err != nil {
			return err
		}
		if err := edit.finish(); err != nil {
			return err
		}
		if !x.partIsFull() {
			return nil
		}
		if err := x.commitPart(); err != nil {
			return err
		}
	}
}

// fillPart removes an entity's oldest activities, until none is due or the part is full.
func (x *expiry) fillPart(edit *entityEdit) error {
	if err := edit.open(); err != nil {
		return err
	}
	if edit.base == nil {
		return nil
	}
	for _, t := range edit.base.Timelines {
		if x.partIsFull() {
			return nil
		}
		if oldest := t.Links[len(t.Links)-1].Oldest; oldest.Time >= x.cutoff {
			continue
		}
		if err := x.trimTimeline(edit, t.Verb); err != nil {
			return err
		}
	}
	return nil
}

func (x *expiry) trimTimeline(edit *entityEdit, verb string) error {
	editor, err := edit.editorOf(verb)
	if err != nil {
		return err
	}
	for !x.partIsFull() {
		oldest, ok := editor.Oldest()
		if !ok || oldest.Time >= x.cutoff {
			return nil
		}
		if err := x.erase(edit, oldest.Key); err != nil {
			return err
		}
		// The entry is gone by now unless the activity's state is damaged, and that must not stall the loop.
		if err := editor.Remove(oldest); err != nil {
			return err
		}
	}
	return nil
}

// expireOrphan removes one orphan. That is in no timeline, so the entity is never opened and needs no finish.
func (x *expiry) expireOrphan(name activityName) error {
	edit := entityEdit{tx: x.tx, ref: entity.Named(name.entity)}
	if err := x.erase(&edit, name.key()); err != nil {
		return err
	}
	if x.partIsFull() {
		return x.commitPart()
	}
	return nil
}

// erase removes one activity of an entity, and counts it towards the part.
func (x *expiry) erase(edit *entityEdit, key entry.Key) error {
	activity, err := edit.loadActivity(key)
	if err != nil {
		return err
	}
	x.activities++
	x.bytes += len(activity.entry) + bytesPerFeature*len(activity.state.features)
	activity.erase()
	return edit.storeActivity(&activity)
}
