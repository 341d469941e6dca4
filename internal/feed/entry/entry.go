// Package entry holds activities in the form in which the index keeps them.
//
// An activity is encoded once, by the partitioner, as the Avro record of
// entry.avsc. Those bytes then pass unchanged through Kafka, the store, the
// cache and the broker, and are read in place.
package entry

import (
	_ "embed"
	"iter"
	"slices"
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

// Visibility is the index of an entry's visibility in [Visibilities].
type Visibility uint8

// The visibilities, in the order of the schema's enum.
const (
	Public Visibility = iota
	Followers
	Private
)

// Visibilities names each [Visibility].
var Visibilities = [...]schemas.Visibility{schemas.Public, schemas.Followers, schemas.Private}

// NewEntry encodes a validated activity, with no features.
func NewEntry(a *schemas.Activity) Entry {
	b := make([]byte, 0, len(a.Actor)+len(a.ID)+len(a.Verb)+len(a.Object)+len(a.Attrs)+32)
	b = avrobin.AppendString(b, a.Actor)
	b = avrobin.AppendString(b, a.ID)
	b = avrobin.AppendLong(b, a.Time.UnixNano())
	b = avrobin.AppendLong(b, int64(max(0, slices.Index(Visibilities[:], a.Visibility))))
	b = avrobin.AppendString(b, a.Verb)
	b = avrobin.AppendString(b, a.Object)
	b = avrobin.AppendArray(b, a.About, avrobin.AppendString)
	b = avrobin.AppendArray(b, a.Countries, avrobin.AppendString)
	b = avrobin.AppendString(b, a.Attrs)
	b = AppendFeatures(b, nil)
	return Entry(unsafe.String(&b[0], len(b))) // Nothing else has b.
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
	f.Visibility = Visibility(r.Index(len(Visibilities)))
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
	return Entry(AppendFeatures(append(make([]byte, 0, 512), head...), features))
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
		for left := int64(0); r.More(&left) && yield(r.Text()); {
			continue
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
