package index

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A Logged change is one with its offset in the timelines topic.
type Logged struct {
	change.Change
	Offset int64
}

// Apply applies the changes that follow a partition's checkpoint, and moves the checkpoint to next. They must be in
// the order of the log, and well formed, as [change.Decode] returns them. Only one goroutine at a time may apply to a
// partition.
//
// If it fails, the checkpoint has not passed any change that was not applied, so the caller can go on from there. A
// kind of change or of relation that the index does not know fails with [change.ErrTooNew].
func (ix *Index) Apply(partition int32, changes []Logged, next Checkpoint) error {
	if err := ix.raiseFormatFor(changes); err != nil {
		return err
	}
	ix.partitions[partition].lock.Lock()
	defer ix.partitions[partition].lock.Unlock()

	for {
		run, rest := cutAtExpiry(changes)
		if len(rest) == 0 {
			return ix.applyRun(partition, run, next)
		}
		between := Checkpoint{TopicID: next.TopicID, Offset: rest[0].Offset, Epoch: unknownEpoch}
		if err := ix.applyRun(partition, run, between); err != nil {
			return err
		}
		changes = rest
	}
}

// raiseFormatFor makes the store fit for the changes. A digest proves that the cluster's format level has risen,
// whether or not this node has heard yet.
func (ix *Index) raiseFormatFor(changes []Logged) error {
	hasDigest := func(c Logged) bool { return c.Version.Digest != 0 }
	if ix.Format() >= formatWithOrphans || !slices.ContainsFunc(changes, hasDigest) {
		return nil
	}
	return ix.RaiseFormat(formatWithOrphans)
}

// cutAtExpiry returns the first change alone if that is an expiry, and otherwise all up to the next expiry. An expiry
// finds its work in the store, so it can share no transaction with other changes.
func cutAtExpiry(changes []Logged) (run, rest []Logged) {
	at := slices.IndexFunc(changes, func(c Logged) bool { return c.Kind == change.Expired })
	if at < 0 {
		return changes, nil
	}
	at = max(at, 1)
	return changes[:at], changes[at:]
}

// applyRun applies and commits what cutAtExpiry has cut off. An empty run only moves the checkpoint.
func (ix *Index) applyRun(partition int32, run []Logged, next Checkpoint) error {
	if len(run) > 0 && run[0].Kind == change.Expired {
		return ix.expire(partition, &run[0], next)
	}
	tx := ix.begin(partition, next.Offset)
	defer tx.end()

	// The outcome doesn't depend on the order, so take one entity at a time, and one activity at a time within it.
	// Each is then read once and written once. That is also what makes it correct: a transaction reads from the store
	// and the caches, and would not see its own writes.
	for changes := range groups(sortBySubject(run), entityOf) {
		if err := tx.applyToEntity(changes); err != nil {
			return err
		}
	}
	tx.outbox.clearSettled(tx.writes)
	return tx.commit(&next)
}

// applyToEntity applies all of one entity's changes, which are sorted by activity. The markers come here too, under
// the empty name. They never touch that entity, so nothing of it is read or written.
func (tx *transaction) applyToEntity(changes []*Logged) error {
	edit := entityEdit{tx: tx, ref: entity.Named(changes[0].Entity)}
	for group := range groups(changes, activityOf) {
		var err error
		if group[0].Activity == "" {
			err = tx.applyWithoutActivity(&edit, group)
		} else {
			err = tx.applyToActivity(&edit, group)
		}
		if err != nil {
			return err
		}
	}
	return edit.finish()
}

func (tx *transaction) applyWithoutActivity(owner *entityEdit, changes []*Logged) error {
	for _, c := range changes {
		if err := tx.dispatch(c, owner, nil); err != nil {
			return err
		}
	}
	return owner.applyRelations()
}

func (tx *transaction) applyToActivity(owner *entityEdit, changes []*Logged) error {
	activity, err := owner.loadActivity(changes[0].Activity)
	if err != nil {
		return err
	}
	for _, c := range changes {
		if err := tx.dispatch(c, owner, &activity); err != nil {
			return err
		}
	}
	return owner.storeActivity(&activity)
}

// dispatch hands a change to the layer that it concerns. activity is nil if the change names none.
func (tx *transaction) dispatch(c *Logged, owner *entityEdit, activity *activityEdit) error {
	tx.outbox.setCause(c.Offset)
	switch c.Kind {
	case change.Filed:
		activity.revise(revision{status: filed, version: c.Version}, c.Entry)
	case change.Withdrawn:
		activity.revise(revision{status: withdrawn, version: c.Version}, "")
	case change.Deleted:
		activity.revise(revision{status: deleted, version: c.Version}, "")
	case change.Measured:
		if activity == nil {
			return owner.setFeatures(c.Version, c.Features)
		}
		activity.setFeatures(c.Version, c.Features)
	case change.Related:
		return owner.queueRelation(c)
	case change.Settled:
		tx.outbox.noteSettled(c.Before)
	case change.Expired:
		return fmt.Errorf("the expiry at offset %d needs a transaction of its own", c.Offset)
	default:
		return fmt.Errorf("offset %d has a change of kind %d: %w", c.Offset, c.Kind, change.ErrTooNew)
	}
	return nil
}

// sortBySubject sorts changes by entity, then by activity, then by offset.
func sortBySubject(changes []Logged) []*Logged {
	sorted := make([]*Logged, len(changes))
	for i := range changes {
		sorted[i] = &changes[i]
	}
	slices.SortFunc(sorted, func(a, b *Logged) int {
		if a.Entity != b.Entity {
			// A key has a name's length before the name. So this is nearly the order of keys, which is quick to insert.
			return cmp.Or(cmp.Compare(len(a.Entity), len(b.Entity)), strings.Compare(a.Entity, b.Entity))
		}
		return cmp.Or(strings.Compare(string(a.Activity), string(b.Activity)), cmp.Compare(a.Offset, b.Offset))
	})
	return sorted
}

func entityOf(c *Logged) string      { return c.Entity }
func activityOf(c *Logged) entry.Key { return c.Activity }

// groups yields the stretches of a list in which all items have the same key.
func groups[T any, K comparable](list []T, key func(T) K) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		for len(list) > 0 {
			n := 1
			for n < len(list) && key(list[n]) == key(list[0]) {
				n++
			}
			if !yield(list[:n]) {
				return
			}
			list = list[n:]
		}
	}
}
