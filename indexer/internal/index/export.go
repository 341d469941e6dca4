package index

import (
	"fmt"
	"slices"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// An export reads one partition as the input records that would make it again.
type export struct {
	*View
	partition int32
	emit      func(json []byte) error
}

// ExportKinds are the kinds of input record.
var ExportKinds = []string{"activities", "follows", "features"}

// Export emits a partition's records of one kind as JSON, as they are at one moment.
func (ix *Index) Export(partition int32, kind string, emit func(json []byte) error) error {
	return ix.ReadStore(func(v *View) error { return export{v, partition, emit}.all(kind) })
}

func (x export) all(kind string) error {
	switch kind {
	case "activities":
		return firstError(x.entities(x.activities), x.cells(x.deletion))
	case "features":
		return firstError(x.entities(func(e *Entity) error { return x.features(e.Name, "", e.features) }),
			x.cells(func(actor, id string, c cell) error { return x.features(actor, id, c.features) }))
	case "follows":
		return x.scan(spaceRelation, x.relation)()
	default:
		return fmt.Errorf("there are no %.20q to export", kind)
	}
}

func firstError(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// scan returns the step that visits each key of a space, split into its entity and the rest.
func (x export) scan(space byte, visit func(name, rest, value string) error) func() error {
	return func() error { return scanEntities(x.reader, x.partition, space, visit) }
}

func scanEntities(reader store.Reader, partition int32, space byte, visit func(name, rest, value string) error) error {
	prefix := appendSpace(nil, partition, space)
	return reader.Scan(prefix, func(key, value []byte) error {
		r := avrobin.NewReader(string(key[len(prefix):]))
		return visit(r.Text(), r.Rest(), string(value))
	})
}

func (x export) entities(visit func(*Entity) error) func() error {
	var last string
	return x.scan(spaceMeta, func(name, _, _ string) error {
		if name == last {
			return nil
		}
		last = name
		e, err := x.Entity(entity.Named(name))
		if e == nil {
			return err
		}
		return visit(e)
	})
}

// cells leaves out the copies in about timelines, as activities does.
func (x export) cells(visit func(actor, id string, c cell) error) func() error {
	return x.scan(spaceActivity, func(name, rest, value string) error {
		c, err := decodeCell(value)
		if err != nil {
			return corrupt(name, err)
		}
		if other, id := entry.Key(rest).Split(); other == "" {
			return visit(name, id, c)
		}
		return nil
	})
}

func (x export) activities(e *Entity) error {
	for _, t := range e.Timelines {
		for _, link := range t.Links {
			blob, err := x.Blob(e, t.Verb, link)
			for i := 0; err == nil && i < len(blob.Rows()); i++ {
				if f := blob.Entry(i).Fields(); f.Actor == e.Name {
					err = x.emit(append(f.AppendMembers([]byte("{")), '}'))
				}
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (x export) deletion(actor, id string, c cell) error {
	if c.state != deleted {
		return nil
	}
	return x.marshal(schemas.Activity{Actor: actor, ID: id, Deleted: true})
}

func (x export) features(name, id string, set featureSet) error {
	for some := range slices.Chunk(set.values(), validate.MaxFeatures) {
		f := schemas.Features{Entity: name, ID: id, Values: make(map[string]*float64)}
		for _, feature := range some {
			f.Values[feature.Name] = &feature.Value
		}
		if err := x.marshal(f); err != nil {
			return err
		}
	}
	return nil
}

var relationNames = [...]schemas.Relation{change.Follows: schemas.Follows, change.Mutes: schemas.Mutes, change.Blocks: schemas.Blocks}

func (x export) relation(name, rest, value string) error {
	e, err := decodeEdge(value)
	if err != nil || rest == "" {
		return corrupt(name, avrobin.ErrMalformed)
	}
	if e.ended || int(rest[0]) >= len(relationNames) {
		return nil
	}
	return x.marshal(schemas.Follow{Follower: name, Entity: rest[1:], Relation: relationNames[rest[0]]})
}

func (x export) marshal(v any) error {
	line, err := validate.Marshal(v)
	if err != nil {
		return err
	}
	return x.emit(line)
}
