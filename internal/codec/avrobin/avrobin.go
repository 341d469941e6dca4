// Package avrobin reads and writes the primitives of Avro's binary encoding.
//
// Tideline's own records are stored, cached and scanned in their encoded form,
// so reading one must cost neither a copy nor an allocation: every string that
// a [Reader] returns is a slice of its input. Avro whose schema is only known
// at run time is the business of package avro.
package avrobin

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
)

// ErrMalformed reports input that is cut short, has bytes left over, or holds
// an impossible length.
var ErrMalformed = errors.New("malformed Avro data")

// AppendLong appends an int, a long, an enum's index or a union's branch.
func AppendLong(dst []byte, v int64) []byte { return binary.AppendVarint(dst, v) }

// AppendString appends a string or a bytes value.
func AppendString[S ~string | ~[]byte](dst []byte, s S) []byte {
	return append(AppendLong(dst, int64(len(s))), s...)
}

// AppendDouble appends a double.
func AppendDouble(dst []byte, v float64) []byte {
	return binary.LittleEndian.AppendUint64(dst, math.Float64bits(v))
}

// AppendBool appends a boolean.
func AppendBool(dst []byte, v bool) []byte {
	if v {
		return append(dst, 1)
	}
	return append(dst, 0)
}

// AppendArray appends an array, or a map if item writes a key and a value.
func AppendArray[T any](dst []byte, items []T, item func([]byte, T) []byte) []byte {
	if len(items) > 0 {
		dst = AppendLong(dst, int64(len(items)))
		for _, v := range items {
			dst = item(dst, v)
		}
	}
	return append(dst, 0)
}

// A Reader consumes values from the front of a string. After the first fault
// every read returns zero, so a caller checks once, with [Reader.End].
// It belongs to one goroutine.
type Reader struct {
	rest   string
	failed bool
}

// NewReader returns a reader of data.
func NewReader(data string) Reader { return Reader{rest: data} }

// Rest returns what has not been read.
func (r *Reader) Rest() string { return r.rest }

// Since returns what has been read since Rest returned mark.
func (r *Reader) Since(mark string) string { return mark[:len(mark)-len(r.rest)] }

// Failed reports whether a read has gone wrong.
func (r *Reader) Failed() bool { return r.failed }

// End returns ErrMalformed unless exactly the whole input was read.
func (r *Reader) End() error {
	if r.failed || r.rest != "" {
		return ErrMalformed
	}
	return nil
}

func (r *Reader) fail() {
	r.rest = ""
	r.failed = true
}

// Long reads an int or a long, which is a zigzag varint.
func (r *Reader) Long() int64 {
	var u uint64
	for i := 0; i < len(r.rest) && i < binary.MaxVarintLen64; i++ {
		b := r.rest[i]
		u |= uint64(b&0x7f) << (7 * i)
		if b < 0x80 {
			r.rest = r.rest[i+1:]
			return int64(u>>1) ^ -int64(u&1)
		}
	}
	r.fail()
	return 0
}

// Index reads an enum's index or a union's branch, of which there are n.
func (r *Reader) Index(n int) int {
	i := r.Long()
	if i < 0 || i >= int64(n) {
		r.fail()
		return 0
	}
	return int(i)
}

// Text reads a string or a bytes value.
func (r *Reader) Text() string { return r.take(r.Long()) }

// Double reads a double.
func (r *Reader) Double() float64 {
	b := r.take(8)
	if b == "" {
		return 0
	}
	return math.Float64frombits(binary.LittleEndian.Uint64([]byte(b)))
}

// Bool reads a boolean.
func (r *Reader) Bool() bool { return r.take(1) == "\x01" }

// More steps through the items of an array or a map, whose items must not be
// empty. The caller keeps left, which starts at zero:
//
//	for left := int64(0); r.More(&left); { … read one item … }
func (r *Reader) More(left *int64) bool {
	if *left == 0 {
		*left = r.Long()
		if *left < 0 {
			*left = -*left
			r.Long() // The block's size in bytes, for readers that skip.
		}
		if *left < 0 || *left > int64(len(r.rest)) {
			r.fail()
		}
	}
	if *left == 0 || r.failed {
		return false
	}
	*left--
	return true
}

// maxItemsAhead is how many items [ReadArray] makes room for before it has read them.
const maxItemsAhead = 1 << 10

// ReadArray reads what [AppendArray] wrote.
func ReadArray[T any](r *Reader, item func(*Reader) T) (items []T) {
	for left := int64(0); r.More(&left); {
		// The count comes from the input, so it is trusted with only so much memory.
		items = slices.Grow(items, int(min(left, maxItemsAhead))+1)
		items = append(items, item(r))
	}
	return items
}

func (r *Reader) take(n int64) string {
	if n < 0 || n > int64(len(r.rest)) {
		r.fail()
		return ""
	}
	s := r.rest[:n]
	r.rest = r.rest[n:]
	return s
}
