package index

import (
	"errors"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A reader first gets an [Entity], which has the metadata of its blobs, and later loads those blobs that it needs.
// In between, the writer may have rewritten, split or deleted one, and the store has only the latest entries under
// each number. To use those with the old metadata would skip some activities and repeat others.
//
// Mostly the question does not arise. A link that has its entries keeps them when the writer replaces it. But entries
// that were not cached have to come from the store, and there the stamp tells whether they are the ones that the link
// describes. If not, the read fails with errStale, and [Index.Read] starts it again from the beginning.
//
// The second attempt reads a snapshot of the store, and passes the caches by. Metadata and entries then come from one
// moment, so it can't meet a stale blob, and no third attempt is needed. It leaves nothing in the caches either, since
// what it reads may already be old.
//
// To try again through the caches is tempting, as that is quicker. But an entity that is written to all the time could
// fail every attempt. To take a snapshot for every read would be simpler still, but then no cache could be used.

// errStale reports a blob that was rewritten after its entity was read. On a snapshot, or for the writer, that can't
// happen, so there it means damage. It therefore always comes wrapped in [ErrCorrupt].
var errStale = errors.New("a blob is not the one that its metadata names")

// A View reads entities and their blobs. It belongs to one goroutine.
type View struct {
	ix     *Index
	reader store.Reader
	// cached says that the view reads through the caches. Otherwise reader is a snapshot.
	cached bool
	counts lookups
	// key is a buffer for one key at a time.
	key []byte
}

// Read calls read with a view through the caches. It may call read a second time, with a view of a snapshot of the
// store. So read must return the view's errors, and must start from nothing each time.
func (ix *Index) Read(read func(*View) error) error {
	view := ix.cachedView()
	defer view.close()
	err := read(view)
	if !errors.Is(err, errStale) {
		return err
	}
	return ix.ReadStore(read)
}

// ReadStore calls read with a view of a snapshot of the store, past the caches.
func (ix *Index) ReadStore(read func(*View) error) error {
	snapshot := ix.store.Snapshot()
	defer snapshot.Release()
	return read(&View{ix: ix, reader: snapshot})
}

// cachedView returns a view through the caches, which the caller closes.
func (ix *Index) cachedView() *View { return &View{ix: ix, reader: ix.store, cached: true} }

func (v *View) close() {
	v.ix.metrics.addLookups(&v.counts)
	if v.counts[entityMiss] > 0 {
		v.ix.caches.blobs.Trim() // The entities that were loaded have taken some of the blobs' budget.
	}
}

// Entity returns an entity, or nil if it has neither activities nor features.
func (v *View) Entity(ref entity.Ref) (*Entity, error) {
	if !v.cached {
		return loadEntity(v.reader, ref)
	}
	caches := v.ix.caches
	if e, ok := caches.entities.Get(ref.Partition, ref.Name); ok {
		v.counts[entityHit]++
		return e, nil
	}
	if _, ok := caches.skinny.Get(ref.Partition, ref.Name); ok {
		v.counts[skinnyHit]++
		return nil, nil
	}
	v.counts[entityMiss]++
	isCurrent := v.ix.partitions[ref.Partition].watch()
	e, err := loadEntity(v.reader, ref)
	if err != nil {
		return nil, err
	}
	caches.putEntity(ref, e, isCurrent)
	return e, nil
}

// Entities is [View.Entity] for many at once. It fills found, which is as long as refs.
func (v *View) Entities(refs entity.Set, found []*Entity) (err error) {
	clear(found)
	if v.cached {
		v.ix.caches.slots.find(refs, found)
	}
	for i, e := range found {
		if e != nil {
			e.Touch()
			v.counts[entityHit]++
			continue
		}
		hitsBefore := v.counts[entityHit]
		found[i], err = v.Entity(refs[i])
		if err != nil {
			return err
		}
		// An entity that was just loaded may not have entered the cache, and then nothing would ever clear its slot.
		if wasCached := v.counts[entityHit] > hitsBefore; wasCached {
			v.ix.caches.slots.add(found[i])
		}
	}
	return nil
}

// Blob returns the entries of a blob in one of e's timelines.
func (v *View) Blob(e *Entity, verb string, link *timeline.Link) (*entry.Blob, error) {
	if blob := link.Blob(); blob != nil {
		link.Touch()
		v.counts[blobHit]++
		return blob, nil
	}
	v.counts[blobMiss]++
	v.key = appendBlobKey(v.key[:0], spaceBlob, e.Ref, verb, link.Number)
	value, err := v.reader.Get(v.key)
	if err != nil {
		return nil, err
	}
	blob, err := v.ix.decodeBlob(value, link)
	if err != nil {
		return nil, corrupt(e.Name, err)
	}
	if !v.cached {
		return blob, nil
	}
	// Of several readers that load the blob at once, only one puts it in the cache.
	if first := link.Attach(blob); first {
		v.ix.caches.blobs.Put(e.Partition, link, link, blob.Weight())
	}
	return blob, nil
}
