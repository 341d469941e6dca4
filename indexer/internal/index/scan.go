package index

import (
	"errors"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// errStopScan ends a scan early, and is no failure.
var errStopScan = errors.New("stop")

// An entityKeyVisitor takes a key that starts with an entity: the entity's name, the rest of the key, and the value.
type entityKeyVisitor func(name, rest, value string) error

// scanByEntity visits each key of a space whose keys start with an entity.
func scanByEntity(reader store.Reader, partition int32, space keySpace, visit entityKeyVisitor) error {
	return reader.Scan(appendSpace(nil, partition, space), func(key, value []byte) error {
		r := avrobin.NewReader(string(key[spacePrefixSize:]))
		name := r.Text()
		return visit(name, r.Rest(), string(value))
	})
}

// A partitionReader goes through all that a partition holds, in the order of the keys. Its view is of a snapshot, so
// all its scans see the same moment.
type partitionReader struct {
	view      *View
	partition int32
}

// eachEntity visits the entities that have timelines or features of their own.
func (r partitionReader) eachEntity(visit func(*Entity) error) error {
	var previous string
	return scanByEntity(r.view.reader, r.partition, spaceMeta, func(name, _, _ string) error {
		if name == previous {
			return nil
		}
		previous = name
		e, err := r.view.Entity(entity.Named(name))
		if err != nil || e == nil {
			return err
		}
		return visit(e)
	})
}

// eachEntry visits the entries in all of an entity's timelines.
func (r partitionReader) eachEntry(e *Entity, visit func(entry.Entry) error) error {
	for _, t := range e.Timelines {
		for _, link := range t.Links {
			blob, err := r.view.Blob(e, t.Verb, link)
			if err != nil {
				return err
			}
			for i := range blob.Rows() {
				if err := visit(blob.Entry(i)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// eachActivity visits the state of each activity, whether at home or a copy.
func (r partitionReader) eachActivity(visit func(activityName, activityState) error) error {
	return r.view.reader.Scan(appendSpace(nil, r.partition, spaceActivity), func(key, value []byte) error {
		name, err := parseActivityName(key[spacePrefixSize:])
		if err != nil {
			return corrupt(name.entity, err)
		}
		state, err := decodeActivityState(string(value))
		if err != nil {
			return corrupt(name.entity, err)
		}
		return visit(name, state)
	})
}

// eachRelation visits each relation, also those that have ended.
func (r partitionReader) eachRelation(visit func(owner string, name relationName, state relationState) error) error {
	return scanByEntity(r.view.reader, r.partition, spaceRelation, func(owner, rest, value string) error {
		relation, target, err := cutRelation(rest)
		if err != nil {
			return corrupt(owner, err)
		}
		state, err := decodeRelationState(value)
		if err != nil {
			return corrupt(owner, err)
		}
		return visit(owner, relationName{relation: relation, target: target}, state)
	})
}
