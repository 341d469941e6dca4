package index

import (
	"errors"

	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An entityEdit is the part of a transaction that concerns one entity. It does the reads and writes for the entity's
// activities, timelines, own features and relations. It ends with finish.
//
// A transaction doesn't see its own writes, so it must not have two edits that open the same entity.
type entityEdit struct {
	tx  *transaction
	ref entity.Ref

	// opened says that base, timelines and features are loaded. Relations, and activities that are in no timeline,
	// need none of them.
	opened bool
	// base is the entity before the transaction, or nil if it held nothing.
	base      *Entity
	timelines verbTable
	// features are those of the entity itself.
	features featureSet

	// relationChanges wait for applyRelations.
	relationChanges []*Logged
}

// open loads the entity, the first time that it is needed.
func (e *entityEdit) open() error {
	if e.opened {
		return nil
	}
	base, err := e.tx.view.Entity(e.ref)
	if err != nil {
		return err
	}
	e.opened = true
	if base == nil {
		return nil
	}
	e.base = base
	e.features = base.features
	for _, t := range base.Timelines {
		e.timelines.add(t)
	}
	return nil
}

// editorOf returns the editor of the entity's timeline of a verb, which need not exist yet.
func (e *entityEdit) editorOf(verb string) (*timeline.Editor, error) {
	if err := e.open(); err != nil {
		return nil, err
	}
	row := e.timelines.find(verb)
	if row == nil {
		row = e.timelines.add(timeline.Timeline{Verb: intern(verb)})
	}
	if row.editor == nil {
		storage := &blobStorage{tx: e.tx, ref: e.ref, verb: row.base.Verb, base: e.base}
		row.editor = row.base.Edit(storage, e.tx.ix.blobBytes)
	}
	return row.editor, nil
}

// setFeatures applies one version of the entity's own features.
func (e *entityEdit) setFeatures(version change.Version, values entry.Features) error {
	if err := e.open(); err != nil {
		return err
	}
	merged, losers := e.features.merge(version, values)
	e.features = merged
	e.tx.outbox.addFeatureTombstones(e.ref.Name, "", losers...)

	w := e.tx.writes
	w.key = appendEntityKey(w.key[:0], spaceMeta, e.ref)
	w.value = e.features.append(w.value[:0])
	w.main.Put(w.key, w.value)
	return nil
}

// loadActivity starts an edit of one of the entity's activities, which ends with storeActivity.
func (e *entityEdit) loadActivity(key entry.Key) (activityEdit, error) {
	storeKey := appendActivityKey(make([]byte, 0, 96), e.ref, key)
	value, err := e.tx.view.reader.Get(storeKey)
	if err != nil {
		return activityEdit{}, err
	}
	state, err := decodeActivityState(value)
	if err != nil {
		return activityEdit{}, corrupt(e.ref.Name, err)
	}
	var current entry.Entry
	if state.isFiled() {
		current, err = e.entryAt(state.verb, entry.Position{Time: state.time, Key: key})
		if err != nil {
			return activityEdit{}, err
		}
	}
	return activityEdit{
		key:         key,
		entity:      e.ref.Name,
		state:       state,
		entry:       current,
		stored:      storedActivity{key: storeKey, value: value, state: state},
		outbox:      &e.tx.outbox,
		filedByVerb: e.tx.filedByVerb,
	}, nil
}

// entryAt returns an entry that must be in a timeline.
func (e *entityEdit) entryAt(verb string, position entry.Position) (entry.Entry, error) {
	editor, err := e.editorOf(verb)
	if err != nil {
		return "", err
	}
	found, err := editor.Get(position)
	if err != nil {
		return "", err
	}
	if found == "" {
		return "", corrupt(e.ref.Name, errors.New("an activity is missing from its timeline"))
	}
	return found, nil
}

// storeActivity writes the outcome of an activity's edit: to the timelines, to its state, and to the list of orphans.
func (e *entityEdit) storeActivity(a *activityEdit) error {
	if err := e.removeOldEntry(a); err != nil {
		return err
	}
	if err := e.putEntry(a); err != nil {
		return err
	}
	w := e.tx.writes
	w.value = a.state.append(w.value[:0])
	switch {
	case a.state.isEmpty():
		w.activities.Delete(a.stored.key)
	case string(w.value) != a.stored.value:
		w.activities.Put(a.stored.key, w.value)
	default:
		return nil
	}
	e.tx.relistOrphan(a.stored.key, &a.stored.state, &a.state)
	return nil
}

// removeOldEntry takes an activity out of its place in a timeline, unless it stays in that very place.
func (e *entityEdit) removeOldEntry(a *activityEdit) error {
	before := &a.stored.state
	if !before.isFiled() {
		return nil
	}
	stays := a.state.isFiled() && a.state.verb == before.verb && a.state.time == before.time
	if stays {
		return nil
	}
	editor, err := e.editorOf(before.verb)
	if err != nil {
		return err
	}
	return editor.Remove(entry.Position{Time: before.time, Key: a.key})
}

// putEntry puts an activity in its timeline, if it is filed. The entry there has a copy of the features' values, so
// that a search needs nothing but the blob.
func (e *entityEdit) putEntry(a *activityEdit) error {
	if !a.state.isFiled() {
		return nil
	}
	editor, err := e.editorOf(a.state.verb)
	if err != nil {
		return err
	}
	if len(a.state.features) == 0 {
		return editor.Put(a.entry)
	}
	return editor.Put(a.entry.WithFeatures(a.state.features.values()))
}

// finish writes the timelines that have changed, and arranges for the new [Entity] to be published.
func (e *entityEdit) finish() error {
	if !e.opened {
		return nil
	}
	timelines := make([]timeline.Timeline, 0, len(e.timelines.rows))
	for _, row := range e.timelines.rows {
		t, err := row.commit(e.tx.stamp)
		if err != nil {
			return err
		}
		if len(t.Links) > 0 {
			timelines = append(timelines, t)
		}
	}
	caches := e.tx.ix.caches
	ref := e.ref
	next := newEntity(ref, timelines, e.features)
	e.tx.publishOnCommit(func() { caches.publishEntity(ref, next) })
	return nil
}
