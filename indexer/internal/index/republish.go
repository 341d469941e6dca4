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
	err := ix.ReadStore(func(v *View) error {
		r := republication{export: export{View: v, partition: partition}, emit: emit}
		return firstError(r.entities(r.entity), r.scan(spaceActivity, r.cell), r.scan(spaceRelation, r.edge))
	})
	if err != nil {
		return err
	}
	owed, err := ix.Owed(partition, OutboxCursor{}, math.MaxInt)
	if err != nil {
		return err
	}
	for _, f := range owed.FollowUps {
		// Whoever reads the log again finds out for itself which versions to retire.
		if f.Value == nil {
			continue
		}
		if err := emit(f.Partition, f.Key, f.Value); err != nil {
			return err
		}
	}
	return nil
}

type republication struct {
	export
	emit func(partition int32, key, value []byte) error
}

func (r republication) change(c *change.Change) error {
	return r.emit(r.partition, c.AppendKey(nil), c.AppendValue(nil))
}

// entity emits an entity's own features, and the activities that are filed in its timelines.
func (r republication) entity(e *Entity) error {
	for _, t := range e.Timelines {
		for _, link := range t.Links {
			blob, err := r.Blob(e, t.Verb, link)
			if err != nil {
				return err
			}
			for i := range blob.Rows() {
				if err := r.filed(e.Ref, blob.Entry(i)); err != nil {
					return err
				}
			}
		}
	}
	return r.measured(e.Name, "", e.features)
}

func (r republication) filed(ref entity.Ref, entry entry.Entry) error {
	activity := entry.Position().Key
	value, err := r.reader.Get(appendActivityKey(nil, ref, activity))
	if err != nil {
		return err
	}
	c, err := decodeCell(value)
	if err != nil || c.state != filed {
		return corrupt(ref.Name, avrobin.ErrMalformed)
	}
	return r.change(&change.Change{
		Kind:     change.Filed,
		Entity:   ref.Name,
		Version:  c.version,
		Activity: activity,
		Entry:    entry.WithFeatures(nil),
	})
}

// cell emits all that is known of an activity besides its entry.
func (r republication) cell(name, rest, value string) error {
	c, err := decodeCell(value)
	if err != nil {
		return corrupt(name, err)
	}
	activity := entry.Key(rest)
	if actor, id := activity.Split(); actor == "" {
		activity = entry.NewKey(name, id)
	}
	if c.state == withdrawn || c.state == deleted {
		err := r.change(&change.Change{Kind: kindOf[c.state], Entity: name, Version: c.version, Activity: activity})
		if err != nil {
			return err
		}
	}
	return r.measured(name, activity, c.features)
}

func (r republication) measured(name string, activity entry.Key, set featureSet) error {
	for _, version := range set.versions() {
		values := entry.Features(entry.AppendFeatures(nil, set.valuesOf(version)))
		err := r.change(&change.Change{
			Kind:     change.Measured,
			Entity:   name,
			Version:  version,
			Activity: activity,
			Features: values,
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r republication) edge(name, rest, value string) error {
	e, err := decodeEdge(value)
	if err != nil || rest == "" {
		return corrupt(name, avrobin.ErrMalformed)
	}
	return r.change(&change.Change{
		Kind:     change.Related,
		Entity:   name,
		Version:  e.version,
		Relation: change.Relation(rest[0]),
		Target:   rest[1:],
		Ended:    e.ended,
	})
}
