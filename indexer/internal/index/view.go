package index

import (
	"encoding/binary"
	"errors"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A View reads entities and their blobs for one goroutine.
type View struct {
	ix     *Index
	reader store.Reader
	cached bool
	counts lookups
	key    []byte
}

// errStale reports a blob that was rewritten after its entity was read.
var errStale = errors.New("a blob is not the one that its metadata names")

// Read calls read with a view through the caches. If the writer replaces a blob
// that read then needs from the store, read is called once more, with a view of
// a snapshot of the store. So each entity is seen whole, without a lock.
func (ix *Index) Read(read func(*View) error) error {
	v := ix.view()
	defer v.close()
	err := read(v)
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

func (ix *Index) view() *View { return &View{ix: ix, reader: ix.store, cached: true} }

func (v *View) close() {
	v.ix.metrics.add(&v.counts)
	if v.counts[entityMiss] > 0 {
		v.ix.blobs.Trim()
	}
}

// Entity returns an entity, or nil if it has neither activities nor features.
func (v *View) Entity(ref entity.Ref) (*Entity, error) {
	if !v.cached {
		return loadEntity(v.reader, ref)
	}
	if e, ok := v.ix.entities.Get(ref.Partition, ref.Name); ok {
		v.counts[entityHit]++
		return e, nil
	}
	if _, ok := v.ix.skinny.Get(ref.Partition, ref.Name); ok {
		v.counts[skinnyHit]++
		return nil, nil
	}
	v.counts[entityMiss]++
	current := v.ix.watch(ref.Partition)
	e, err := loadEntity(v.reader, ref)
	if err == nil {
		v.ix.cacheEntity(ref, e, current)
	}
	return e, err
}

// Entities is [View.Entity] for many at once. It fills found, which is as long as refs.
func (v *View) Entities(refs entity.Set, found []*Entity) (err error) {
	clear(found)
	if v.cached {
		v.ix.directory.find(refs, found)
	}
	for i, e := range found {
		if e != nil {
			e.Touch()
			v.counts[entityHit]++
			continue
		}
		hits := v.counts[entityHit]
		found[i], err = v.Entity(refs[i])
		if err != nil {
			return err
		}
		if v.counts[entityHit] > hits {
			v.ix.directory.add(found[i])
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
	if v.cached && link.Attach(blob) {
		v.ix.blobs.Put(e.Partition, link, link, blob.Weight())
	}
	return blob, nil
}

func (ix *Index) appendBlob(dst []byte, link *timeline.Link) []byte {
	dst = binary.LittleEndian.AppendUint64(dst, ix.schemas.Load().Fingerprint())
	return append(avrobin.AppendLong(dst, link.Stamp), link.Blob().Data()...)
}

func (ix *Index) decodeBlob(value string, link *timeline.Link) (*entry.Blob, error) {
	if len(value) < 8 {
		return nil, errStale
	}
	r := avrobin.NewReader(value[8:])
	if r.Long() != link.Stamp {
		return nil, errStale
	}
	entries, err := ix.schemas.Load().Upgrade(binary.LittleEndian.Uint64([]byte(value[:8])), r.Rest())
	if err != nil {
		return nil, err
	}
	return entry.DecodeBlob(entries, int(link.Count))
}
