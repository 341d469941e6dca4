package index

import (
	"math"
	"slices"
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

// An Entity is one entity's timelines and features as they were after some commit. It never changes, so any number of
// goroutines may read it.
type Entity struct {
	cache.Mark
	entity.Ref
	// Newest is the time of its newest activity, of any verb.
	Newest int64
	// dropped is set once it has left the cache.
	dropped atomic.Bool
	// Timelines has one timeline for each verb. None is empty.
	Timelines []timeline.Timeline
	features  featureSet
	// inline backs the name, the timelines and their links, as far as they fit. A search goes through these for
	// hundreds of entities, and would miss the processor's cache at each separate allocation.
	inline struct {
		name      [24]byte
		timelines [1]timeline.Timeline
		links     [4]*timeline.Link
	}
}

// newEntity copies the name and the timelines. It returns nil for an entity that holds nothing.
func newEntity(ref entity.Ref, timelines []timeline.Timeline, features featureSet) *Entity {
	if len(timelines) == 0 && len(features) == 0 {
		return nil
	}
	e := &Entity{Ref: ref, Newest: math.MinInt64, features: features}
	// The original name may be a slice of something large, such as a list of follows.
	name := append(e.inline.name[:0], ref.Name...)
	e.Name = unsafe.String(unsafe.SliceData(name), len(name))

	e.Timelines = append(e.inline.timelines[:0], timelines...)
	var count int
	for _, t := range timelines {
		count += len(t.Links)
	}
	links := slices.Grow(e.inline.links[:0], count)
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
	loader := entityLoader{metas: make(map[timeline.Number]string)}
	prefix := appendEntityKey(make([]byte, 0, 64), spaceMeta, ref)
	err := reader.Scan(prefix, func(key, value []byte) error {
		if err := loader.add(key[len(prefix):], string(value)); err != nil {
			return corrupt(ref.Name, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := loader.endTimeline(); err != nil {
		return nil, corrupt(ref.Name, err)
	}
	return newEntity(ref, loader.timelines, loader.features), nil
}

// An entityLoader takes one entity's keys in the space of metadata, in order. Those of one verb come together.
type entityLoader struct {
	timelines []timeline.Timeline
	features  featureSet

	// verb and metas are of the timeline that is being read.
	verb  string
	metas map[timeline.Number]string
}

// add takes what follows the entity in a key, and the key's value.
func (l *entityLoader) add(fields []byte, value string) error {
	if len(fields) == 0 {
		r := avrobin.NewReader(value)
		l.features = readFeatureSet(&r)
		return r.End()
	}
	r := avrobin.NewReader(string(fields))
	verb := r.Text()
	number := timeline.Number(r.Long())
	if verb != l.verb {
		if err := l.endTimeline(); err != nil {
			return err
		}
		l.verb = intern(verb)
	}
	l.metas[number] = value
	return nil
}

// endTimeline assembles the timeline that is being read, if there is one.
func (l *entityLoader) endTimeline() error {
	if len(l.metas) == 0 {
		return nil
	}
	t, err := timeline.Assemble(l.verb, l.metas)
	if err != nil {
		return err
	}
	l.timelines = append(l.timelines, t)
	clear(l.metas)
	return nil
}

// intern returns a copy of s that others share, and that keeps nothing else in memory.
func intern(s string) string { return unique.Make(s).Value() }
