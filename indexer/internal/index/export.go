package index

import (
	"fmt"
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// ExportKinds names the kinds of input record.
var ExportKinds = kinds.Names()

// Export emits a partition's records of one kind as JSON, as they are at one moment.
//
// They are the input records that would make the partition again. So they leave out what the partitioner or an
// activity's home would derive from them: the copies in about timelines, and the other side of each block.
func (ix *Index) Export(partition int32, kindName string, emit func(json []byte) error) error {
	kind, ok := kinds.Named(kindName)
	if !ok {
		return nothingToExport(kindName)
	}
	return ix.ReadStore(func(view *View) error {
		x := exporter{source: partitionReader{view: view, partition: partition}, emit: emit}
		switch kind {
		case kinds.Activities:
			return x.exportActivities()
		case kinds.Follows:
			return x.source.eachRelation(x.emitRelation)
		case kinds.Features:
			return x.exportFeatures()
		}
		return nothingToExport(kindName)
	})
}

func nothingToExport(kindName string) error {
	return fmt.Errorf("there are no %.20q to export", kindName)
}

type exporter struct {
	source partitionReader
	emit   func(json []byte) error
}

// exportActivities emits the activities that are filed, and then the deletes.
func (x exporter) exportActivities() error {
	if err := x.source.eachEntity(x.emitOwnActivities); err != nil {
		return err
	}
	return x.source.eachActivity(func(name activityName, state activityState) error {
		if !name.isHome() || state.winner.status != deleted {
			return nil
		}
		return x.emitJSON(schemas.Activity{Actor: name.actor, ID: name.id, Deleted: true})
	})
}

func (x exporter) emitOwnActivities(e *Entity) error {
	return x.source.eachEntry(e, func(stored entry.Entry) error {
		fields := stored.Fields()
		if fields.Actor != e.Name {
			return nil
		}
		object := fields.AppendMembers([]byte("{"))
		return x.emit(append(object, '}'))
	})
}

// exportFeatures emits the features of entities, and then those of activities.
func (x exporter) exportFeatures() error {
	err := x.source.eachEntity(func(e *Entity) error { return x.emitFeatures(e.Name, "", e.features) })
	if err != nil {
		return err
	}
	return x.source.eachActivity(func(name activityName, state activityState) error {
		if !name.isHome() {
			return nil
		}
		return x.emitFeatures(name.actor, name.id, state.features)
	})
}

// emitFeatures emits several records if the set has more features than one may have.
func (x exporter) emitFeatures(name, id string, set featureSet) error {
	for chunk := range slices.Chunk(set.values(), validate.MaxFeatures) {
		record := schemas.Features{Entity: name, ID: id, Values: make(map[string]*float64)}
		for _, feature := range chunk {
			record.Values[feature.Name] = &feature.Value
		}
		if err := x.emitJSON(record); err != nil {
			return err
		}
	}
	return nil
}

func (x exporter) emitRelation(owner string, name relationName, state relationState) error {
	if state.ended {
		return nil
	}
	record := schemas.Follow{Follower: owner, Entity: name.target}
	switch name.relation {
	case change.Follows:
		record.Relation = schemas.Follows
	case change.Mutes:
		record.Relation = schemas.Mutes
	case change.Blocks:
		record.Relation = schemas.Blocks
	case change.BlockedBy:
		return nil
	default:
		return corrupt(owner, avrobin.ErrMalformed)
	}
	return x.emitJSON(record)
}

func (x exporter) emitJSON(record any) error {
	line, err := validate.Marshal(record)
	if err != nil {
		return err
	}
	return x.emit(line)
}
