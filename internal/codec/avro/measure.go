package avro

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// A few bytes can announce billions of items, and goavro makes room for them before it
// reads one. Items can also take no bytes at all. So a record is walked first, within these bounds.
const (
	maxValues = 1 << 18
	maxDepth  = 100
)

var errShort = errors.New("the record is cut short")

// A walk steps through one record without decoding it. After its first error it has nothing left to read.
type walk struct {
	rest   []byte
	values int
	err    error
}

// measure returns an error unless the bytes are exactly one record of the shape, within the bounds.
func (s *shape) measure(record []byte) error {
	w := walk{rest: record}
	w.value(s, 0)
	if w.err == nil && len(w.rest) > 0 {
		return fmt.Errorf("%d bytes follow the record", len(w.rest))
	}
	return w.err
}

func (w *walk) fail(err error) {
	if w.err == nil {
		w.err = err
		w.rest = nil
	}
}

func (w *walk) long() int64 {
	v, n := binary.Varint(w.rest)
	if n <= 0 {
		w.fail(errShort)
		return 0
	}
	w.rest = w.rest[n:]
	return v
}

func (w *walk) skip(n int64) {
	if n < 0 || n > int64(len(w.rest)) {
		w.fail(fmt.Errorf("a length of %d with %d bytes left", n, len(w.rest)))
		return
	}
	w.rest = w.rest[n:]
}

func (w *walk) value(s *shape, depth int) {
	w.values++
	if w.values > maxValues || depth > maxDepth {
		w.fail(fmt.Errorf("the record has more than %d values, or is nested more than %d deep", maxValues, maxDepth))
		return
	}
	switch s.kind {
	case "null":
	case "boolean":
		w.skip(1)
	case "int", "long", "enum":
		w.long()
	case "float":
		w.skip(4)
	case "double":
		w.skip(8)
	case "fixed":
		w.skip(int64(s.size))
	case "bytes", "string":
		w.skip(w.long())
	case "union":
		w.union(s, depth)
	case "array", "map":
		w.blocks(s, depth)
	default: // A record. A shape has no other kind, since it is made from a schema that has been parsed.
		for i := 0; i < len(s.parts) && w.err == nil; i++ {
			w.value(s.parts[i], depth+1)
		}
	}
}

func (w *walk) union(s *shape, depth int) {
	branch := w.long()
	if branch < 0 || branch >= int64(len(s.parts)) {
		w.fail(fmt.Errorf("branch %d of a union of %d", branch, len(s.parts)))
		return
	}
	w.value(s.parts[branch], depth+1)
}

// blocks walks through an array or a map.
func (w *walk) blocks(s *shape, depth int) {
	for count := w.long(); count != 0; count = w.long() {
		if count > maxValues || count < -maxValues {
			w.fail(fmt.Errorf("a block of %d items", count))
			return
		}
		if count < 0 { // Its size in bytes follows.
			count = -count
			w.long()
		}
		for ; count > 0 && w.err == nil; count-- {
			if s.kind == "map" {
				w.skip(w.long())
			}
			w.value(s.parts[0], depth+1)
		}
	}
}
