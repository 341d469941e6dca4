package query

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/expr"
	"github.com/tideline-feed/tideline/internal/model"
	"github.com/tideline-feed/tideline/internal/record"
	"github.com/tideline-feed/tideline/internal/wire"
)

// Between nodes, these types travel as Avro. A filter and a model go as their
// source, so a node never ranks with another version than the broker chose.

// maxLimit bounds what a request from another node can make us allocate.
const maxLimit = 1 << 12

// Append appends the request's encoding, which lacks its [Request.Options].
func (r *Request) Append(b []byte) []byte {
	var filter, document string
	if r.Filter != nil {
		filter = r.Filter.Source()
	}
	if r.Model != nil {
		document = r.Model.Document()
	}
	for _, s := range [...]string{filter, document, r.Seen.Encode(), r.Viewer.ID, r.Viewer.Country, r.Viewer.Data} {
		b = wire.AppendString(b, s)
	}
	b = appendPosition(appendSet(r.Viewer.Append(b), r.Entities), r.Before)
	for _, n := range [...]int64{r.Since, r.Now, int64(r.Order), int64(r.Limit)} {
		b = wire.AppendLong(b, n)
	}
	b = wire.AppendArray(wire.AppendArray(wire.AppendBool(b, r.Explain), r.Verbs, wire.AppendString), r.Objects, wire.AppendString)
	return wire.AppendArray(wire.AppendArray(b, r.Avoid, appendKey), slices.Collect(maps.Keys(r.Affinity)), func(b []byte, name string) []byte {
		return wire.AppendDouble(wire.AppendString(b, name), r.Affinity[name])
	})
}

// DecodeRequest reads what [Request.Append] wrote.
func DecodeRequest(data string) (_ *Request, err error) {
	in := wire.NewReader(data)
	filter, document := in.Text(), in.Text()
	seen, sorted := DecodeSeen(in.Text())
	r := &Request{
		Seen: seen, Viewer: Viewer{ID: in.Text(), Country: in.Text(), Data: in.Text(), Relations: readRelations(&in)},
		Entities: readSet(&in), Before: readPosition(&in),
		Since: in.Long(), Now: in.Long(), Order: Order(in.Index(int(orders))), Limit: in.Index(maxLimit),
		Explain: in.Bool(), Verbs: wire.ReadArray(&in, (*wire.Reader).Text), Objects: wire.ReadArray(&in, (*wire.Reader).Text),
		Avoid: wire.ReadArray(&in, readKey), Affinity: make(map[string]float64),
	}
	for left := int64(0); in.More(&left); {
		name := in.Text()
		r.Affinity[name] = in.Double()
	}
	if in.End() != nil || !sorted || r.Limit == 0 || r.Order != Newest && document == "" || len(r.Viewer.Data) == 1 {
		return nil, wire.ErrMalformed
	}
	if filter != "" {
		r.Filter, err = expr.CachedFilter(filter)
	}
	if document != "" && err == nil {
		r.Model, err = model.Cached(document)
	}
	return r, err
}

// Append appends the result's encoding.
func (r *Result) Append(b []byte) []byte {
	if b = wire.AppendBool(b, r.Horizon != nil); r.Horizon != nil {
		b = appendPosition(b, *r.Horizon)
	}
	return wire.AppendArray(b, r.Hits, func(b []byte, h Hit) []byte {
		b = wire.AppendDouble(wire.AppendString(b, h.Entry), h.Sum)
		return wire.AppendArray(wire.AppendArray(b, h.Values, wire.AppendDouble), h.Keys, appendKey)
	})
}

// DecodeResult reads what [Result.Append] wrote, and what [Result.AppendReport] may have added.
func DecodeResult(data string) (r Result, err error) {
	in := wire.NewReader(data)
	if in.Bool() {
		r.Horizon = new(readPosition(&in))
	}
	r.Hits = wire.ReadArray(&in, func(in *wire.Reader) Hit {
		h := Hit{Entry: record.Entry(in.Text()), Sum: in.Double(), Values: wire.ReadArray(in, (*wire.Reader).Double), Keys: wire.ReadArray(in, readKey)}
		h.Position, err = h.Entry.Position(), cmp.Or(err, h.Entry.Check())
		return h
	})
	r.readReport(&in)
	return r, cmp.Or(err, in.End())
}

// Append appends the relations' encoding.
func (r *Relations) Append(b []byte) []byte { return appendSet(appendSet(b, r.Follows), r.Hidden) }

// DecodeRelations reads what [Relations.Append] wrote.
func DecodeRelations(data string) (Relations, error) {
	in := wire.NewReader(data)
	r := readRelations(&in)
	return r, in.End()
}

func readRelations(in *wire.Reader) Relations { return Relations{readSet(in), readSet(in)} }

func appendSet(b []byte, set entity.Set) []byte {
	return wire.AppendArray(b, set, func(b []byte, e entity.Ref) []byte { return wire.AppendString(b, e.Name) })
}

// readSet needn't sort: the entities come in a set's order.
func readSet(in *wire.Reader) entity.Set {
	return wire.ReadArray(in, func(in *wire.Reader) entity.Ref { return entity.Named(in.Text()) })
}

func appendPosition(b []byte, p record.Position) []byte {
	return wire.AppendString(wire.AppendLong(b, p.Time), p.Key)
}

func readPosition(in *wire.Reader) record.Position {
	return record.Position{Time: in.Long(), Key: record.Key(strings.Clone(in.Text()))}
}

func appendKey(b []byte, key uint64) []byte { return wire.AppendLong(b, int64(key)) }
func readKey(in *wire.Reader) uint64        { return uint64(in.Long()) }
