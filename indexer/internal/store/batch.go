package store

import "encoding/binary"

// A Batch is a list of writes that take effect together. Its zero value is empty.
//
// It is built in the layout that RocksDB and Pebble share for their logs, so
// it reaches either in one call, where cgo would charge for each key:
//
//	sequence (8 bytes) | count (4, little-endian) | { tag (1) | key | value, unless a delete }…
//
// A key or a value is its length as a uvarint, and then its bytes. The delete of a range has its end as the value. The
// sequence is left to the engine. Of two writes to one key, the later wins.
type Batch struct {
	data  []byte
	count uint32
}

const (
	batchCountAt = 8
	batchHeader  = 12

	tagDelete      = 0x0
	tagPut         = 0x1
	tagDeleteRange = 0xf
)

// Put sets a key to a value, which must not be empty.
func (b *Batch) Put(key, value []byte) { b.add(tagPut, key, value) }

// Delete removes a key.
func (b *Batch) Delete(key []byte) { b.add(tagDelete, key) }

// DeletePrefix removes all keys that start with prefix, which must have a byte below 0xff.
func (b *Batch) DeletePrefix(prefix []byte) { b.add(tagDeleteRange, prefix, prefixEnd(prefix)) }

// Append adds another batch's writes.
func (b *Batch) Append(other *Batch) {
	b.data = append(b.encoded(), other.encoded()[batchHeader:]...)
	b.count += other.count
}

// Empty reports whether the batch has no writes.
func (b *Batch) Empty() bool { return b.count == 0 }

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() {
	b.data = b.data[:0]
	b.count = 0
}

func (b *Batch) add(tag byte, parts ...[]byte) {
	b.data = append(b.encoded(), tag)
	for _, part := range parts {
		b.data = binary.AppendUvarint(b.data, uint64(len(part)))
		b.data = append(b.data, part...)
	}
	b.count++
}

// encoded brings the header up to date, and returns the whole batch.
func (b *Batch) encoded() []byte {
	if len(b.data) == 0 {
		b.data = append(b.data, make([]byte, batchHeader)...)
	}
	binary.LittleEndian.PutUint32(b.data[batchCountAt:], b.count)
	return b.data
}
