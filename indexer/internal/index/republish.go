package index

import (
	"math"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Republish emits a partition as the records of the timelines topic that make it: every change that has won, with the
// version that it came with. That includes deletes, withdrawals, ended relations and removed features, which keep
// older changes from winning. It also emits the changes that the partition still owes to others.
//
// If the partition is applied to meanwhile, it is emitted as it was at one moment. The caller may keep the slices.
func (ix *Index) Republish(partition int32, emit func(partition int32, key, value []byte) error) error {
	err := ix.ReadStore(func(view *View) error {
		r := republisher{source: partitionReader{view: view, partition: partition}, emit: emit}
		return r.emitAll()
	})
	if err != nil {
		return err
	}
	owed, err := ix.Owed(partition, OutboxCursor{}, math.MaxInt)
	if err != nil {
		return err
	}
	for _, f := range owed.FollowUps {
		// Whoever reads the log again finds out for itself which versions need a tombstone.
		if f.Value == nil {
			continue
		}
		if err := emit(f.Partition, f.Key, f.Value); err != nil {
			return err
		}
	}
	return nil
}

type republisher struct {
	source partitionReader
	emit   func(partition int32, key, value []byte) error
}

func (r republisher) emitAll() error {
	if err := r.source.eachEntity(r.emitEntity); err != nil {
		return err
	}
	if err := r.source.eachActivity(r.emitActivityState); err != nil {
		return err
	}
	return r.source.eachRelation(r.emitRelation)
}

func (r republisher) emitChange(c *change.Change) error {
	return r.emit(r.source.partition, c.AppendKey(nil), c.AppendValue(nil))
}

// emitEntity emits the activities that are filed in an entity's timelines, and its own features.
func (r republisher) emitEntity(e *Entity) error {
	err := r.source.eachEntry(e, func(stored entry.Entry) error { return r.emitFiled(e.Ref, stored) })
	if err != nil {
		return err
	}
	return r.emitFeatures(e.Name, "", e.features)
}

// emitFiled emits an entry as the partitioner made it, without features. Its version is in the activity's state.
func (r republisher) emitFiled(ref entity.Ref, stored entry.Entry) error {
	activity := stored.Position().Key
	value, err := r.source.view.reader.Get(appendActivityKey(nil, ref, activity))
	if err != nil {
		return err
	}
	state, err := decodeActivityState(value)
	if err != nil || !state.isFiled() {
		return corrupt(ref.Name, avrobin.ErrMalformed)
	}
	return r.emitChange(&change.Change{
		Kind:     change.Filed,
		Entity:   ref.Name,
		Version:  state.winner.version,
		Activity: activity,
		Entry:    stored.WithFeatures(nil),
	})
}

// emitActivityState emits all that is known of an activity besides its entry.
func (r republisher) emitActivityState(name activityName, state activityState) error {
	activity := name.key()
	if kind, ok := state.winner.status.kind(); ok && !state.isFiled() {
		gone := change.Change{Kind: kind, Entity: name.entity, Version: state.winner.version, Activity: activity}
		if err := r.emitChange(&gone); err != nil {
			return err
		}
	}
	return r.emitFeatures(name.entity, activity, state.features)
}

func (r republisher) emitFeatures(name string, activity entry.Key, set featureSet) error {
	for _, version := range set.versions() {
		measured := change.Change{
			Kind:     change.Measured,
			Entity:   name,
			Version:  version,
			Activity: activity,
			Features: entry.Features(set.encodeHeldBy(version)),
		}
		if err := r.emitChange(&measured); err != nil {
			return err
		}
	}
	return nil
}

func (r republisher) emitRelation(owner string, name relationName, state relationState) error {
	return r.emitChange(&change.Change{
		Kind:     change.Related,
		Entity:   owner,
		Version:  state.version,
		Relation: name.relation,
		Target:   name.target,
		Ended:    state.ended,
	})
}
