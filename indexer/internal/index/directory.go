package index

import (
	"math/bits"
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A directory is a short cut to entities in the fat cache: one slot for each hash, and no lock.
//
// A feed looks up hundreds of entities, and in a map each costs several misses
// of the processor's cache, one after another. Here the misses of all the
// lookups overlap. It holds no entity that the cache doesn't.
type directory []atomic.Pointer[Entity]

// newDirectory has about a slot for each entity that fits in the budget.
func newDirectory(budget int64) directory { return make(directory, 1<<bits.Len64(uint64(budget)/512)) }

func (d directory) slot(ref entity.Ref) *atomic.Pointer[Entity] { return &d[int(ref.Hash)&(len(d)-1)] }

// add takes an entity that was just found in the cache, and may have left it since.
func (d directory) add(e *Entity) {
	d.slot(e.Ref).Store(e)
	if e.dropped.Load() {
		d.slot(e.Ref).CompareAndSwap(e, nil)
	}
}

// drop takes an entity that leaves the cache.
func (d directory) drop(e *Entity) {
	e.dropped.Store(true)
	d.slot(e.Ref).CompareAndSwap(e, nil)
}

// find sets each of found to the entity of that reference, or to nil. Each loop
// takes one step for all of them, so that no read waits for the one before.
func (d directory) find(refs entity.Set, found []*Entity) {
	for i, ref := range refs {
		found[i] = d.slot(ref).Load()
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
