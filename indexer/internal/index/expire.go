package index

import (
	"slices"

	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/entity"
)

// HoldsOlder reports whether a partition has an activity from before the given time.
func (ix *Index) HoldsOlder(partition int32, before int64) (bool, error) {
	names, err := ix.holdersOfOlder(partition, before)
	return len(names) > 0, err
}

// holdersOfOlder reads only the blobs' metadata.
func (ix *Index) holdersOfOlder(partition int32, before int64) (names []string, _ error) {
	err := scanEntities(ix.store, partition, spaceMeta, func(name, blob, meta string) error {
		if blob != "" && timeline.OldestTime(meta) < before {
			names = append(names, name)
		}
		return nil
	})
	return slices.Compact(names), err
}

// expire applies a [change.Expired], which must be alone in its transaction.
func (tx *transaction) expire(c *Logged) error {
	names, err := tx.ix.holdersOfOlder(tx.partition, c.Before)
	if err != nil {
		return err
	}
	tx.offset = c.Offset
	for _, name := range names {
		e := &edit{transaction: tx, ref: entity.Named(name)}
		if err := e.expire(c.Before); err != nil {
			return err
		}
	}
	return nil
}

func (e *edit) expire(before int64) error {
	if err := e.open(); err != nil {
		return err
	}
	for _, t := range e.timelines.rows {
		editor, err := e.timeline(t.Verb)
		if err != nil {
			return err
		}
		for oldest, ok := editor.Oldest(); ok && oldest.Time < before; oldest, ok = editor.Oldest() {
			if err := e.editActivity(oldest.Key, (*activityEdit).forget); err != nil {
				return err
			}
			// It is gone by now unless its cell is damaged, and that must not stall the loop.
			if err := editor.Remove(oldest); err != nil {
				return err
			}
		}
	}
	return e.finish()
}
