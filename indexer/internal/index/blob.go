package index

import (
	"encoding/binary"

	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A blob is stored as:
//
//	fingerprint of the entries' Avro schema (8 bytes, little-endian) | stamp (long) | entry | entry | …
//
// The entries run newest first, and their count is in the blob's metadata. The store has every schema that a blob
// names. Entries of an older one are converted as they are read, and stored anew only when their blob next changes.
const fingerprintSize = 8

func (ix *Index) appendBlob(dst []byte, link *timeline.Link) []byte {
	dst = binary.LittleEndian.AppendUint64(dst, ix.schemas.Load().Fingerprint())
	dst = avrobin.AppendLong(dst, link.Stamp)
	return append(dst, link.Blob().Data()...)
}

// decodeBlob returns errStale if the stored value is missing, or is not the version that the link describes.
func (ix *Index) decodeBlob(value string, link *timeline.Link) (*entry.Blob, error) {
	if len(value) < fingerprintSize {
		return nil, errStale
	}
	fingerprint := binary.LittleEndian.Uint64([]byte(value[:fingerprintSize]))
	r := avrobin.NewReader(value[fingerprintSize:])
	if stamp := r.Long(); stamp != link.Stamp {
		return nil, errStale
	}
	entries, err := ix.schemas.Load().Upgrade(fingerprint, r.Rest())
	if err != nil {
		return nil, err
	}
	return entry.DecodeBlob(entries, int(link.Count))
}

// A blobStorage is one timeline's [timeline.Storage] in a transaction.
type blobStorage struct {
	tx   *transaction
	ref  entity.Ref
	verb string
	// base is the entity before the transaction. If it is nil, there is no blob to load.
	base *Entity
}

// key returns a key that is valid until the transaction builds another.
func (s *blobStorage) key(space keySpace, n timeline.Number) []byte {
	w := s.tx.writes
	w.key = appendBlobKey(w.key[:0], space, s.ref, s.verb, n)
	return w.key
}

func (s *blobStorage) Load(link *timeline.Link) (*entry.Blob, error) {
	return s.tx.view.Blob(s.base, s.verb, link)
}

func (s *blobStorage) PutBlob(link *timeline.Link) {
	w := s.tx.writes
	w.value = s.tx.ix.appendBlob(w.value[:0], link)
	w.main.Put(s.key(spaceBlob, link.Number), w.value)

	blobs := s.tx.ix.caches.blobs
	partition := s.tx.partition
	weight := link.Blob().Weight()
	s.tx.publishOnCommit(func() { blobs.Put(partition, link, link, weight) })
}

func (s *blobStorage) PutMeta(n timeline.Number, meta []byte) {
	s.tx.writes.metas.Put(s.key(spaceMeta, n), meta)
}

func (s *blobStorage) Delete(n timeline.Number) {
	s.tx.writes.metas.Delete(s.key(spaceMeta, n))
	s.tx.writes.main.Delete(s.key(spaceBlob, n))
}

func (s *blobStorage) Forget(link *timeline.Link) {
	caches := s.tx.ix.caches
	partition := s.tx.partition
	s.tx.publishOnCommit(func() { caches.unlinkBlob(partition, link) })
}
