package index

import (
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"unique"
	"unsafe"

	"github.com/tideline-feed/tideline/indexer/internal/cache"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An Entity is a snapshot of one entity's timelines and features. It never changes.
type Entity struct {
	cache.Mark
	entity.Ref
	// Newest is the time of its newest activity, of any verb.
	Newest int64
	// dropped is set once the snapshot has left the cache.
	dropped atomic.Bool
	// Timelines has one timeline for each verb. None is empty.
	Timelines []timeline.Timeline
	features  featureSet
	// room holds what fits of the name and the timelines. A search goes through them
	// for hundreds of entities, and would wait for memory at each separate allocation.
	room struct {
		name      [24]byte
		timelines [1]timeline.Timeline
		links     [4]*timeline.Link
	}
}

func newEntity(ref entity.Ref, timelines []timeline.Timeline, features featureSet) *Entity {
	if len(timelines) == 0 && len(features) == 0 {
		return nil
	}
	e := &Entity{Ref: ref, Newest: math.MinInt64, features: features}
	name := append(e.room.name[:0], ref.Name...) // The original may be a slice of something large, such as a list of follows.
	e.Name = unsafe.String(unsafe.SliceData(name), len(name))
	e.Timelines = append(e.room.timelines[:0], timelines...)
	var count int
	for _, t := range timelines {
		count += len(t.Links)
	}
	links := slices.Grow(e.room.links[:0], count)
	for i, t := range timelines {
		links = append(links, t.Links...)
		e.Timelines[i].Links = slices.Clip(links[len(links)-len(t.Links):])
		e.Newest = max(e.Newest, t.Links[0].Newest)
	}
	return e
}

// Feature returns a feature of the entity itself, or NaN if it lacks it.
func (e *Entity) Feature(name unique.Handle[string]) float64 {
	for i := range e.features {
		if e.features[i].name == name {
			return e.features[i].value
		}
	}
	return math.NaN()
}

// Features returns the features of the entity itself.
func (e *Entity) Features() []entry.Feature { return e.features.values() }

// weight leaves out the decoded blobs, which are cached by themselves.
func (e *Entity) weight() int {
	const perLink = int(unsafe.Sizeof(timeline.Link{})) + 8 + 48 // With a pointer to it, and its oldest key.
	weight := int(unsafe.Sizeof(*e)) + len(e.Name) + len(e.features)*int(unsafe.Sizeof(feature{}))
	for _, t := range e.Timelines {
		weight += int(unsafe.Sizeof(t)) + len(t.Links)*perLink
	}
	return weight
}

// loadEntity reads an entity from the store. It is nil if it holds nothing.
func loadEntity(reader store.Reader, ref entity.Ref) (*Entity, error) {
	var (
		timelines []timeline.Timeline
		features  featureSet
		verb      string
		metas     = make(map[timeline.Number]string)
	)
	assemble := func() error {
		if len(metas) == 0 {
			return nil
		}
		t, err := timeline.Assemble(verb, metas)
		if err != nil {
			return corrupt(ref.Name, err)
		}
		timelines = append(timelines, t)
		clear(metas)
		return nil
	}
	prefix := appendEntityKey(make([]byte, 0, 64), spaceMeta, ref)
	err := reader.Scan(prefix, func(key, value []byte) error {
		if len(key) == len(prefix) {
			r := avrobin.NewReader(string(value))
			features = readFeatureSet(&r)
			if r.End() != nil {
				return corrupt(ref.Name, r.End())
			}
			return nil
		}
		r := avrobin.NewReader(string(key[len(prefix):]))
		if next := r.Text(); next != verb {
			if err := assemble(); err != nil {
				return err
			}
			verb = intern(next)
		}
		metas[timeline.Number(r.Long())] = string(value)
		return nil
	})
	if err == nil {
		err = assemble()
	}
	if err != nil {
		return nil, err
	}
	return newEntity(ref, timelines, features), nil
}

// intern returns a copy of s that others share, and that keeps nothing else in memory.
func intern(s string) string { return unique.Make(s).Value() }

// cacheEntity replaces what the caches hold for ref, if current still holds then.
func (ix *Index) cacheEntity(ref entity.Ref, e *Entity, current func() bool) {
	if e != nil {
		ix.entities.PutIf(ref.Partition, e.Name, e, e.weight(), current)
	} else {
		ix.skinny.PutIf(ref.Partition, strings.Clone(ref.Name), new(cache.Mark), len(ref.Name), current)
	}
}
