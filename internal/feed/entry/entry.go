// Package entry holds activities in the form in which the index stores them.
//
// An activity is encoded once, by the partitioner, as the Avro record of entry.avsc. Those bytes then pass unchanged
// through Kafka, the store, the cache and the broker, and are read in place. Only the features are ever replaced.
//
// An [Entry] has these fields, with nothing between them:
//
//	actor       string   ┐ its [Key] ┐
//	id          string   ┘           │ its [Position]
//	time        long                 ┘ Unix nanoseconds
//	visibility  long     a [Visibility]
//	verb        string
//	object      string
//	about       list of string
//	countries   list of string
//	attrs       string   a compact JSON object, or empty
//	features    list of (string, double)
//
// A long is a zigzag varint. A string is its length as a long, and then its bytes. A double is 8 bytes, little-endian.
// A list is its count as a long, its items, and a zero byte. An empty list is the zero byte alone.
//
// The order of the fields matters. The key comes first, so that it is a slice of the entry and costs no allocation.
// The features come last, so that the index can replace them and copy the rest.
//
// An entry carries no length. The data of a [Blob] is entries one after another, newest first, and the end of each is
// found by reading it.
//
// Every string that this package returns is a slice of the entry or the blob that it came from, and keeps all of that
// in memory. Clone one that is to live long.
package entry

import (
	_ "embed"
	"iter"
	"unsafe"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/schemas"
)

// Schema is the Avro schema of an [Entry].
//
//go:embed entry.avsc
var Schema string

// An Entry is one encoded activity. Its methods take it to be well formed,
// which [Entry.Check] tells.
type Entry string

// NewEntry encodes a validated activity, with no features.
func NewEntry(a *schemas.Activity) Entry {
	b := make([]byte, 0, len(a.Actor)+len(a.ID)+len(a.Verb)+len(a.Object)+len(a.Attrs)+32)
	b = avrobin.AppendString(b, a.Actor)
	b = avrobin.AppendString(b, a.ID)
	b = avrobin.AppendLong(b, a.Time.UnixNano())
	b = avrobin.AppendLong(b, int64(visibilityNamed(a.Visibility)))
	b = avrobin.AppendString(b, a.Verb)
	b = avrobin.AppendString(b, a.Object)
	b = avrobin.AppendArray(b, a.About, avrobin.AppendString)
	b = avrobin.AppendArray(b, a.Countries, avrobin.AppendString)
	b = avrobin.AppendString(b, a.Attrs)
	b = AppendFeatures(b, nil)
	return Entry(unsafe.String(&b[0], len(b))) // This is safe because nothing else refers to b.
}

// Fields are the parts of an entry. They share its memory.
type Fields struct {
	Position
	Actor, ID    string
	Visibility   Visibility
	Verb, Object string
	About        List
	Countries    List
	Attrs        string // A compact JSON object, or empty.
	Features     Features
}

func (f *Fields) read(r *avrobin.Reader) {
	start := r.Rest()
	f.Actor = r.Text()
	f.ID = r.Text()
	f.Key = Key(r.Since(start))
	f.Time = r.Long()
	f.Visibility = Visibility(r.Index(visibilityCount))
	f.Verb = r.Text()
	f.Object = r.Text()
	f.About = readList(r)
	f.Countries = readList(r)
	f.Attrs = r.Text()
	f.Features = ReadFeatures(r)
}

// Read fills f with the entry's fields.
func (e Entry) Read(f *Fields) {
	r := avrobin.NewReader(string(e))
	f.read(&r)
}

// Fields returns the entry's fields.
func (e Entry) Fields() (f Fields) {
	e.Read(&f)
	return f
}

// Check returns an error unless e is exactly one well-formed entry.
func (e Entry) Check() error {
	r := avrobin.NewReader(string(e))
	new(Fields).read(&r)
	return r.End()
}

// Position returns the entry's place in any timeline.
func (e Entry) Position() Position {
	r := avrobin.NewReader(string(e))
	key := ReadKey(&r)
	return Position{Time: r.Long(), Key: key}
}

// Subject returns the entry's key and its object.
func (e Entry) Subject() (_ Key, object string) {
	r := avrobin.NewReader(string(e))
	key := ReadKey(&r)
	r.Long() // The time,
	r.Long() // the visibility
	r.Text() // and the verb.
	return key, r.Text()
}

// WithFeatures returns the entry with these features in place of its own.
func (e Entry) WithFeatures(features []Feature) Entry {
	head := e[:len(e)-len(e.Fields().Features)]
	b := append(make([]byte, 0, 512), head...)
	return Entry(AppendFeatures(b, features))
}

// A List is an encoded array of strings.
type List string

func readList(r *avrobin.Reader) List {
	start := r.Rest()
	for left := int64(0); r.More(&left); {
		r.Text()
	}
	return List(r.Since(start))
}

// Empty reports whether the list has no items.
func (l List) Empty() bool { return len(l) <= 1 }

// All yields the items.
func (l List) All() iter.Seq[string] {
	return func(yield func(string) bool) {
		r := avrobin.NewReader(string(l))
		for left := int64(0); r.More(&left); {
			if !yield(r.Text()) {
				return
			}
		}
	}
}

// Has reports whether s is an item.
func (l List) Has(s string) bool {
	for item := range l.All() {
		if item == s {
			return true
		}
	}
	return false
}
