package index

import (
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// HoldsOlder reports whether a partition has an activity, or an orphan, from before the given time.
func (ix *Index) HoldsOlder(partition int32, before int64) (bool, error) {
	names, err := ix.holdersOfOlder(partition, before)
	if err != nil || len(names) > 0 {
		return len(names) > 0, err
	}
	var found bool
	err = scanOrphans(ix.store, partition, before, func(entity.Ref, entry.Key) error {
		found = true
		return errStopScan
	})
	return found, err
}

// holdersOfOlder reads only the blobs' metadata.
func (ix *Index) holdersOfOlder(partition int32, before int64) (names []string, _ error) {
	err := scanEntities(ix.store, partition, spaceMeta, func(name, blob, meta string) error {
		listed := len(names) > 0 && names[len(names)-1] == name
		if !listed && blob != "" && timeline.OldestTime(meta) < before {
			names = append(names, name)
		}
		return nil
	})
	return names, err
}

// An expiry applies one [change.Expired].
//
// The first expiry of a partition can remove millions of activities, which don't fit in one transaction's memory. So
// it commits in parts, each with its own tombstones in the outbox. Only the last part moves the checkpoint. After a
// crash the change is therefore applied again, and removes what is left.
//
// To stop after one part and leave the rest to the next expiry is tempting. But compaction keeps only a partition's
// last expiry, so a replica that is rebuilt would remove less than one that saw them all.
type expiry struct {
	ix        *Index
	partition int32
	order     *Logged

	// tx is the part being gathered, and activities and bytes are what it has removed.
	tx                *transaction
	activities, bytes int
	// parts is how many have been committed, those before a crash too.
	parts int64
}

// A part of an expiry ends with this many activities, or this many bytes of them.
const (
	partActivities = 1 << 12
	partBytes      = 4 << 20
)

func (ix *Index) expire(partition int32, order *Logged, next Checkpoint) error {
	x := &expiry{ix: ix, partition: partition, order: order}
	for _, d := range ix.outbox(partition).debts {
		if d.end == order.Offset+1 {
			x.parts = d.part
		}
	}
	x.begin()
	defer func() { x.tx.end() }()

	names, err := ix.holdersOfOlder(partition, order.Before)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := x.expireEntity(entity.Named(name)); err != nil {
			return err
		}
	}
	if err := scanOrphans(ix.store, partition, order.Before, x.expireOrphan); err != nil {
		return err
	}
	if x.parts == 0 {
		x.tx.part = 0 // The first release knows no parts, and most expiries need none.
	}
	return x.tx.commit(&next)
}

func (x *expiry) begin() {
	part := x.parts + 1
	// Each commit of a timeline needs a stamp of its own. Other commits take their checkpoint, which is positive.
	x.tx = x.ix.begin(x.partition, -(x.order.Offset<<20 + part))
	x.tx.part = part
	x.tx.offset = x.order.Offset
	x.activities = 0
	x.bytes = 0
}

func (x *expiry) full() bool { return x.activities >= partActivities || x.bytes >= partBytes }

func (x *expiry) commitPart() error {
	if err := x.tx.commit(nil); err != nil {
		return err
	}
	x.tx.end()
	x.parts++
	x.begin()
	return nil
}

func (x *expiry) expireEntity(ref entity.Ref) error {
	for {
		e := &edit{transaction: x.tx, ref: ref}
		if err := x.fillPart(e); err != nil {
			return err
		}
		if err := e.finish(); err != nil {
			return err
		}
		if !x.full() {
			return nil
		}
		if err := x.commitPart(); err != nil {
			return err
		}
	}
}

// fillPart removes an entity's oldest activities, until none is due or the part is full.
func (x *expiry) fillPart(e *edit) error {
	if err := e.open(); err != nil {
		return err
	}
	for _, row := range e.timelines.rows {
		if row.Links[len(row.Links)-1].Oldest.Time >= x.order.Before {
			continue
		}
		editor, err := e.timeline(row.Verb)
		if err != nil {
			return err
		}
		for {
			oldest, ok := editor.Oldest()
			if x.full() {
				return nil
			}
			if !ok || oldest.Time >= x.order.Before {
				break
			}
			if err := e.editActivity(oldest.Key, x.forget); err != nil {
				return err
			}
			// It is gone by now unless its cell is damaged, and that must not stall the loop.
			if err := editor.Remove(oldest); err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *expiry) expireOrphan(ref entity.Ref, activity entry.Key) error {
	e := &edit{transaction: x.tx, ref: ref}
	if err := e.editActivity(activity, x.forget); err != nil {
		return err
	}
	if x.full() {
		return x.commitPart()
	}
	return nil
}

func (x *expiry) forget(a *activityEdit) {
	x.activities++
	x.bytes += len(a.entry) + 64*len(a.features) // A feature can call for a tombstone of its own.
	a.forget()
}
