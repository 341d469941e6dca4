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

type walk struct {
	rest   []byte
	values int
	err    error
}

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
		if i := w.long(); i >= 0 && i < int64(len(s.parts)) {
			w.value(s.parts[i], depth+1)
		} else {
			w.fail(fmt.Errorf("branch %d of a union of %d", i, len(s.parts)))
		}
	case "array", "map":
		w.blocks(s, depth)
	default:
		for i := 0; i < len(s.parts) && w.err == nil; i++ {
			w.value(s.parts[i], depth+1)
		}
	}
}

func (w *walk) blocks(s *shape, depth int) {
	for count := w.long(); count != 0; count = w.long() {
		if count > maxValues || count < -maxValues {
			w.fail(fmt.Errorf("a block of %d items", count))
		} else if count < 0 { // Its size in bytes follows.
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
