package index

import (
	"strings"

	"github.com/tideline-feed/tideline/indexer/internal/cache"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// The caches are filled from two sides. A reader that misses loads the value from the store and puts it there. The
// writer of a partition puts there each value that it has changed. Readers must not wait for the writer, and yet no
// cache may hold an old value once a commit has returned, or a write that waits would not be visible.
//
// A cached value never changes. The writer builds new values on the side, and *publishes* them in four steps:
//
//  1. It adds one to the partition's count of commits, which makes that odd.
//  2. It writes the batch to the store.
//  3. It puts the new values in the caches, unless the write has failed.
//  4. It adds one to the count again.
//
// Until step 3 a reader that hits finds the old value, which is whole. A reader that holds a value can go on using it
// after any number of commits, except that a blob may be gone from the store. view.go deals with that.
//
// The danger is a slow reader. It loads an entity, the writer commits and publishes a newer one, and then the reader
// puts its own over that. So a reader notes the count before it loads. It puts its value only if the count was even,
// and is still the same. It tests that under the lock of the cache's shard. Either the put then comes before step 1,
// and step 3 replaces it, or it does not happen. The reader uses its value for its own request in both cases.
//
// To put only if the key is absent is tempting, and needs no count. But the writer's value may have been evicted
// already, and the writer publishes no relations that are not cached. The old value would then stay until its entity
// next changes.
//
// The locks of the shards are the only ones that readers and the writer share, and none is held across I/O.
type caches struct {
	// The fat caches hold the entities that have something, and their decoded blobs. A blob is reached through its
	// link, so its cache is never searched. It only decides when a link has to let go of its entries.
	entities *cache.Cache[string, *Entity]
	blobs    *cache.Cache[*timeline.Link, *timeline.Link]
	// The skinny cache holds the names of entities that have nothing. It has a budget of its own, so that however
	// many of those are followed, they push out no activity.
	skinny    *cache.Cache[string, *cache.Mark]
	relations *cache.Cache[string, *relations]
	// slots is a quicker way to what is in entities.
	slots entitySlots
}

// The most that each cache may take of the budget, in percent. Blobs get what the others leave, since a page looks up
// hundreds of entities for each blob that it reads.
const (
	entitiesPercent  = 70
	relationsPercent = 12
	skinnyPercent    = 3
)

func newCaches(budget int64) *caches {
	share := func(percent int64) func() int64 {
		return func() int64 { return budget / 100 * percent }
	}
	c := &caches{slots: newEntitySlots(budget / 2)}
	c.entities = cache.New[string](share(entitiesPercent), c.slots.drop)
	c.relations = cache.New[string, *relations](share(relationsPercent), nil)
	c.skinny = cache.New[string, *cache.Mark](share(skinnyPercent), nil)
	remainder := func() int64 { return budget - c.entities.Weight() - c.relations.Weight() - c.skinny.Weight() }
	c.blobs = cache.New[*timeline.Link](remainder, (*timeline.Link).Detach)
	return c
}

// watch returns a test of whether what is read from the partition from now on is still its latest state.
func (p *partitionState) watch() (isCurrent func() bool) {
	before := p.commits.Load()
	return func() bool { return before%2 == 0 && p.commits.Load() == before }
}

// putEntity caches an entity, or that it holds nothing if e is nil, provided that isCurrent says so then.
func (c *caches) putEntity(ref entity.Ref, e *Entity, isCurrent func() bool) {
	if e == nil {
		c.skinny.PutIf(ref.Partition, strings.Clone(ref.Name), new(cache.Mark), len(ref.Name), isCurrent)
		return
	}
	c.entities.PutIf(ref.Partition, e.Name, e, e.weight(), isCurrent)
}

// publishEntity is the writer's putEntity. It also takes the entity out of the cache that it no longer belongs in.
func (c *caches) publishEntity(ref entity.Ref, e *Entity) {
	if e == nil {
		c.entities.Remove(ref.Partition, ref.Name)
	} else {
		c.skinny.Remove(ref.Partition, ref.Name)
	}
	c.putEntity(ref, e, func() bool { return true })
}

// unlinkBlob stops counting a blob that the writer has replaced or deleted. The link keeps its entries for the readers
// who still hold it, since the store no longer has them.
func (c *caches) unlinkBlob(partition int32, link *timeline.Link) {
	blob := link.Blob()
	c.blobs.Remove(partition, link) // This detaches the entries.
	link.Attach(blob)
}

// Uncache empties the caches of some partitions. It is safe at any time.
func (ix *Index) Uncache(partitions entity.PartitionSet) {
	within := func(name string) bool { return partitions.Has(entity.Named(name).Partition) }
	ix.caches.entities.RemoveIf(within)
	ix.caches.skinny.RemoveIf(within)
	ix.caches.relations.RemoveIf(within)
	// A link doesn't know its partition. But nothing leads to the blobs of those entities any more, so they age out.
	if partitions == entity.Everywhere {
		ix.caches.blobs.RemoveIf(nil)
	}
}
