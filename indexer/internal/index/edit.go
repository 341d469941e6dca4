package index

import (
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An edit is the part of a transaction that concerns one entity.
type edit struct {
	*transaction
	ref entity.Ref
	// base is nil until opened, and if the entity holds nothing.
	base      *Entity
	opened    bool
	timelines verbTable
	own       featureSet // The features of the entity itself.
}

// edit applies one entity's changes, which are sorted by activity.
func (tx *transaction) edit(ref entity.Ref, changes []*Logged) error {
	e := &edit{transaction: tx, ref: ref}
	for run := range runs(changes, func(c *Logged) entry.Key { return c.Activity }) {
		var err error
		if run[0].Activity != "" {
			err = e.applyToActivity(run)
		} else {
			err = e.applyToEntity(run)
		}
		if err != nil {
			return err
		}
	}
	return e.finish()
}

func (e *edit) applyToEntity(changes []*Logged) error {
	var related []*Logged
	for _, c := range changes {
		if c.Kind == change.Related {
			related = append(related, c)
			continue
		}
		if err := e.open(); err != nil {
			return err
		}
		e.offset = c.Offset
		e.own = e.mergeFeatures(e.own, &c.Change)
		e.value = e.own.append(e.value[:0])
		e.batch.Put(appendEntityKey(e.key[:0], spaceMeta, e.ref), e.value)
	}
	return e.relate(related)
}

// mergeFeatures applies a change of features, and retires the versions that lose.
func (e *edit) mergeFeatures(set featureSet, c *change.Change) featureSet {
	set, lost := set.merge(c.Version, c.Features)
	e.retireFeatures(c.Activity, lost)
	return set
}

func (e *edit) retireFeatures(activity entry.Key, versions []change.Version) {
	for _, version := range versions {
		e.retire(&change.Change{Kind: change.Measured, Entity: e.ref.Name, Activity: activity, Version: version})
	}
}

// open loads the entity, the first time that it is needed.
func (e *edit) open() (err error) {
	if e.opened {
		return nil
	}
	e.opened = true
	e.base, err = e.Entity(e.ref)
	if e.base == nil {
		return err
	}
	e.own = e.base.features
	for _, t := range e.base.Timelines {
		e.timelines.add(t)
	}
	return nil
}

// timeline returns the editor of one of the entity's timelines.
func (e *edit) timeline(verb string) (*timeline.Editor, error) {
	if err := e.open(); err != nil {
		return nil, err
	}
	row := e.timelines.find(verb)
	if row == nil {
		row = e.timelines.add(timeline.Timeline{Verb: intern(verb)})
	}
	if row.editor == nil {
		row.editor = row.Edit(blobStorage{e, row.Verb}, e.ix.blobBytes)
	}
	return row.editor, nil
}

// finish writes the timelines that changed, and arranges for the new snapshot to be cached.
func (e *edit) finish() error {
	if !e.opened {
		return nil
	}
	timelines := make([]timeline.Timeline, 0, len(e.timelines.rows))
	for _, row := range e.timelines.rows {
		t := row.Timeline
		if row.editor != nil {
			var err error
			t, err = row.editor.Commit(e.stamp)
			if err != nil {
				return err
			}
		}
		if len(t.Links) > 0 {
			timelines = append(timelines, t)
		}
	}
	ix := e.ix
	ref := e.ref
	next := newEntity(e.ref, timelines, e.own)
	e.publish = append(e.publish, func() {
		if next == nil {
			ix.entities.Remove(ref.Partition, ref.Name)
		} else {
			ix.skinny.Remove(ref.Partition, ref.Name)
		}
		ix.cacheEntity(ref, next, func() bool { return true })
	})
	return nil
}

// blobStorage is one timeline's [timeline.Storage] in a transaction.
type blobStorage struct {
	*edit
	verb string
}

func (s blobStorage) keyOf(space byte, n timeline.Number) []byte {
	s.key = appendBlobKey(s.key[:0], space, s.ref, s.verb, n)
	return s.key
}

func (s blobStorage) Load(link *timeline.Link) (*entry.Blob, error) {
	return s.Blob(s.base, s.verb, link)
}

func (s blobStorage) PutBlob(link *timeline.Link) {
	s.value = s.ix.appendBlob(s.value[:0], link)
	s.batch.Put(s.keyOf(spaceBlob, link.Number), s.value)
	blobs := s.ix.blobs
	partition := s.partition
	weight := link.Blob().Weight()
	s.publish = append(s.publish, func() { blobs.Put(partition, link, link, weight) })
}

func (s blobStorage) PutMeta(n timeline.Number, meta []byte) {
	s.metas.Put(s.keyOf(spaceMeta, n), meta)
}

func (s blobStorage) Delete(n timeline.Number) {
	s.metas.Delete(s.keyOf(spaceMeta, n))
	s.batch.Delete(s.keyOf(spaceBlob, n))
}

// Forget leaves the link its entries, for the readers who still hold it: the store no longer has them.
func (s blobStorage) Forget(link *timeline.Link) {
	blobs := s.ix.blobs
	partition := s.partition
	s.publish = append(s.publish, func() {
		blob := link.Blob()
		blobs.Remove(partition, link)
		link.Attach(blob)
	})
}
