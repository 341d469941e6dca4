package index

import (
	"math/bits"
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// entitySlots is a short cut to the entities in the fat cache: one slot for each hash, and no lock.
//
// A feed looks up hundreds of entities. In a map, each lookup costs several misses of the processor's cache, one after
// another. Here the misses of all the lookups overlap.
//
// An entity can be missing, since two can share a slot. The caller then asks the cache. But find never returns an
// entity that has left the cache, because a newer one may have replaced it there.
type entitySlots []atomic.Pointer[Entity]

// newEntitySlots has about a slot for each entity that fits in the budget. Their number is a power of two.
func newEntitySlots(budget int64) entitySlots {
	const bytesPerEntity = 512
	return make(entitySlots, 1<<bits.Len64(uint64(budget)/bytesPerEntity))
}

func (s entitySlots) slot(ref entity.Ref) *atomic.Pointer[Entity] {
	return &s[int(ref.Hash)&(len(s)-1)]
}

// add takes an entity that was just found in the cache, and may have left it since.
//
// It stores first and looks at the flag second, and drop does the two in the other order. So if they race, at least
// one of them clears the slot.
func (s entitySlots) add(e *Entity) {
	s.slot(e.Ref).Store(e)
	if e.dropped.Load() {
		s.slot(e.Ref).CompareAndSwap(e, nil)
	}
}

// drop takes an entity that leaves the cache.
func (s entitySlots) drop(e *Entity) {
	e.dropped.Store(true)
	s.slot(e.Ref).CompareAndSwap(e, nil)
}

// find sets each of found to the entity of that reference, or to nil.
//
// One loop would be plainer, but each of its reads would wait for the one before. So each loop here takes one step for
// all the entities: it reads the slots, then the entities, then the first byte of each name, and then the names.
func (s entitySlots) find(refs entity.Set, found []*Entity) {
	for i, ref := range refs {
		found[i] = s.slot(ref).Load()
	}
	for i, e := range found {
		if e != nil && (e.Hash != refs[i].Hash || len(e.Name) != len(refs[i].Name) || e.dropped.Load()) {
			found[i] = nil
		}
	}
	for i, e := range found {
		if e != nil && e.Name[0] != refs[i].Name[0] {
			found[i] = nil
		}
	}
	for i, e := range found {
		if e != nil && e.Name != refs[i].Name {
			found[i] = nil
		}
	}
}
