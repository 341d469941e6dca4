package entry

import (
	"math"
	"runtime"
	"sort"
	"unique"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A Blob is a run of decoded entries, newest first. It never changes.
//
// What a query reads of every entry stands in rows and columns of plain
// numbers, which are quick to scan and which the garbage collector skips. The
// rest is read from the encoded entry when it is needed.
type Blob struct {
	rows       []Row
	columns    []column
	data       string
	restricted bool
	// inline backs the first columns. They then lie beside the other fields, and cost no further cache miss.
	inline [2]column
}

// A Row is what is decoded of one entry.
type Row struct {
	Time int64
	end  uint32 // Where the entry ends in the blob's data.
	// Restricted is set if the entry is not public, or is limited to some countries.
	Restricted bool
	// Object is the [ObjectHash] of the entry's object.
	Object uint16
}

// ObjectHash tells most objects apart. Two different objects can share a hash, so equal hashes prove nothing.
func ObjectHash(object string) uint16 { return uint16(xxhash.Sum64String(object)) }

// A column holds one feature of every entry, with NaN where an entry lacks it.
type column struct {
	name      unique.Handle[string]
	values    []float64
	low, high float64
}

// DecodeBlob decodes count entries that stand one after another in data.
func DecodeBlob(data string, count int) (*Blob, error) {
	if count < 0 || count > len(data) {
		return nil, avrobin.ErrMalformed
	}
	b := &Blob{rows: make([]Row, count), data: data}
	b.columns = b.inline[:0]
	r := avrobin.NewReader(data)
	var f Fields
	for i := range b.rows {
		f.read(&r)
		b.rows[i] = Row{
			Time:       f.Time,
			end:        uint32(len(r.Since(data))),
			Restricted: f.Visibility != Public || !f.Countries.Empty(),
			Object:     ObjectHash(f.Object),
		}
		b.restricted = b.restricted || b.rows[i].Restricted
		for feature := range f.Features.All() {
			c := b.column(feature.Name)
			c.values[i] = feature.Value
			c.low = min(c.low, feature.Value)
			c.high = max(c.high, feature.Value)
		}
	}
	return b, r.End()
}

// column returns the named column, which it adds if it is new.
func (b *Blob) column(name string) *column {
	for i := range b.columns {
		if b.columns[i].name.Value() == name {
			return &b.columns[i]
		}
	}
	values := make([]float64, len(b.rows))
	for i := range values {
		values[i] = math.NaN()
	}
	b.columns = append(b.columns, column{name: unique.Make(name), values: values, low: math.Inf(1), high: math.Inf(-1)})
	return &b.columns[len(b.columns)-1]
}

// Rows returns a row for each entry.
func (b *Blob) Rows() []Row { return b.rows }

// Restricted reports whether any of the rows is restricted.
func (b *Blob) Restricted() bool { return b.restricted }

// Column returns the named feature of each entry, with NaN where an entry
// lacks it, or nil if all do.
func (b *Blob) Column(name unique.Handle[string]) []float64 {
	for i := range b.columns {
		if b.columns[i].name == name {
			return b.columns[i].values
		}
	}
	return nil
}

// Range returns the lowest and the highest value of a feature. If no entry has it, low is above high.
func (b *Blob) Range(name unique.Handle[string]) (low, high float64) {
	for i := range b.columns {
		if c := &b.columns[i]; c.name == name {
			return c.low, c.high
		}
	}
	return math.Inf(1), math.Inf(-1)
}

// Entry returns entry i.
func (b *Blob) Entry(i int) Entry {
	var start uint32
	if i > 0 {
		start = b.rows[i-1].end
	}
	return Entry(b.data[start:b.rows[i].end])
}

// Data returns the entries as [DecodeBlob] took them.
func (b *Blob) Data() string { return b.data }

// Seek returns the index of the first entry older than p.
func (b *Blob) Seek(p Position) int {
	if len(b.rows) == 0 || b.rows[0].Time < p.Time {
		return 0
	}
	return sort.Search(len(b.rows), func(i int) bool {
		if t := b.rows[i].Time; t != p.Time {
			return t < p.Time
		}
		return b.Entry(i).Position().Before(p)
	})
}

// Weight returns about how many bytes of memory the blob holds.
func (b *Blob) Weight() int {
	perColumn := int(unsafe.Sizeof(column{})) + 8*len(b.rows)
	return int(unsafe.Sizeof(*b)) + len(b.data) + len(b.rows)*int(unsafe.Sizeof(Row{})) + len(b.columns)*perColumn
}

// WarmRanges brings what [Blob.Range] reads of some blobs into the processor's cache.
//
// Go has no prefetch instruction, so it reads that memory and discards the result. No read in a loop depends on
// another, so the processor waits for all the misses at once, and not for one after the other.
func WarmRanges(blobs []*Blob) {
	var sink int
	for _, b := range blobs {
		sink += len(b.rows) + len(b.columns)
	}
	for _, b := range blobs {
		if n := len(b.columns); n > 0 {
			sink += len(b.columns[0].values) + len(b.columns[n-1].values)
		}
	}
	runtime.KeepAlive(sink)
}

// WarmValues is like [WarmRanges], for the rows and the columns of the blobs.
func WarmValues(blobs []*Blob) {
	const cacheLine = 64
	var sink int64
	for _, b := range blobs {
		for i := 0; i < len(b.rows); i += cacheLine / int(unsafe.Sizeof(Row{})) {
			sink += b.rows[i].Time
		}
		for _, c := range b.columns[:min(len(b.columns), 4)] { // Of many features, a model may read few.
			for i := 0; i < len(c.values); i += cacheLine / 8 {
				sink += int64(math.Float64bits(c.values[i]))
			}
		}
	}
	runtime.KeepAlive(sink)
}
