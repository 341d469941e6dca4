package query

import (
	"strings"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A broker calls an index node over HTTP, and the bodies are Avro's binary encoding with no header and no schema. The
// fields simply follow each other, in these forms:
//
//	long        a zigzag varint
//	bool        one byte, 0 or 1
//	double      eight bytes, little-endian
//	string      a long with its length, and its bytes
//	[]T         a long with the count, the items, and a zero byte; if there are none, the zero byte alone
//	set         []string, in the order of an entity.Set
//	position    long time, string key
//	relations   set follows, set hidden
//
// The call for a viewer's relations is answered with relations. A search is in codec_request.go, and its answer in
// codec_result.go.
//
// Nodes of different releases serve side by side, and nothing in a body says which release wrote it. So no field can
// ever be moved, dropped or given another type. To append a field is tempting, but nodes of the first release refuse a
// body that has bytes left over. What a request has gained since travels in the query string of the call, which they
// ignore. What a result has gained follows its hits, but only for a caller that has sent a query string, and has thus
// shown that it can read them. A further addition to a result needs a parameter of its own by which callers ask for it.
//
// Decoded strings are slices of the body, unless the decoder says otherwise.

// Append appends the relations' encoding.
func (r *Relations) Append(b []byte) []byte {
	b = appendSet(b, r.Follows)
	return appendSet(b, r.Hidden)
}

// DecodeRelations reads what [Relations.Append] wrote.
func DecodeRelations(data string) (Relations, error) {
	in := avrobin.NewReader(data)
	relations := readRelations(&in)
	return relations, in.End()
}

func readRelations(in *avrobin.Reader) Relations {
	return Relations{Follows: readSet(in), Hidden: readSet(in)}
}

func appendSet(b []byte, set entity.Set) []byte {
	return avrobin.AppendArray(b, set, func(b []byte, e entity.Ref) []byte { return avrobin.AppendString(b, e.Name) })
}

// readSet need not sort, since the entities come in a set's order.
func readSet(in *avrobin.Reader) entity.Set {
	return avrobin.ReadArray(in, func(in *avrobin.Reader) entity.Ref { return entity.Named(in.Text()) })
}

func appendPosition(b []byte, p entry.Position) []byte {
	b = avrobin.AppendLong(b, p.Time)
	return avrobin.AppendString(b, p.Key)
}

// readPosition copies the key, so that a position does not hold a whole body in memory.
func readPosition(in *avrobin.Reader) entry.Position {
	return entry.Position{Time: in.Long(), Key: entry.Key(strings.Clone(in.Text()))}
}

func appendKey(b []byte, key uint64) []byte { return avrobin.AppendLong(b, int64(key)) }

func readKey(in *avrobin.Reader) uint64 { return uint64(in.Long()) }
