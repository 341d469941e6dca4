package query

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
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
		b = avrobin.AppendString(b, s)
	}
	b = appendPosition(appendSet(r.Viewer.Append(b), r.Entities), r.Before)
	for _, n := range [...]int64{r.Since, r.Now, int64(r.Order), int64(r.Limit)} {
		b = avrobin.AppendLong(b, n)
	}
	b = avrobin.AppendArray(avrobin.AppendArray(avrobin.AppendBool(b, r.Explain), r.Verbs, avrobin.AppendString), r.Objects, avrobin.AppendString)
	return avrobin.AppendArray(avrobin.AppendArray(b, r.Avoid, appendKey), slices.Collect(maps.Keys(r.Affinity)), func(b []byte, name string) []byte {
		return avrobin.AppendDouble(avrobin.AppendString(b, name), r.Affinity[name])
	})
}

// DecodeRequest reads what [Request.Append] wrote.
func DecodeRequest(data string) (_ *Request, err error) {
	in := avrobin.NewReader(data)
	filter := in.Text()
	document := in.Text()
	seen, sorted := DecodeSeen(in.Text())
	r := &Request{
		Seen:     seen,
		Viewer:   Viewer{ID: in.Text(), Country: in.Text(), Data: in.Text(), Relations: readRelations(&in)},
		Entities: readSet(&in),
		Before:   readPosition(&in),
		Since:    in.Long(),
		Now:      in.Long(),
		Order:    Order(in.Index(int(orders))),
		Limit:    in.Index(maxLimit),
		Explain:  in.Bool(),
		Verbs:    avrobin.ReadArray(&in, (*avrobin.Reader).Text),
		Objects:  avrobin.ReadArray(&in, (*avrobin.Reader).Text),
		Avoid:    avrobin.ReadArray(&in, readKey),
		Affinity: make(map[string]float64),
	}
	for left := int64(0); in.More(&left); {
		name := in.Text()
		r.Affinity[name] = in.Double()
	}
	if in.End() != nil || !sorted || r.Limit == 0 || r.Order != Newest && document == "" || len(r.Viewer.Data) == 1 {
		return nil, avrobin.ErrMalformed
	}
	if filter != "" {
		r.Filter, err = expr.CachedFilter(filter)
	}
	if document != "" && err == nil {
		r.Model, err = ranking.Cached(document)
	}
	return r, err
}

// Append appends the result's encoding.
func (r *Result) Append(b []byte) []byte {
	b = avrobin.AppendBool(b, r.StoppedAt != nil)
	if r.StoppedAt != nil {
		b = appendPosition(b, *r.StoppedAt)
	}
	return avrobin.AppendArray(b, r.Hits, func(b []byte, h Hit) []byte {
		b = avrobin.AppendDouble(avrobin.AppendString(b, h.Entry), h.Sum)
		return avrobin.AppendArray(avrobin.AppendArray(b, h.Values, avrobin.AppendDouble), h.Keys, appendKey)
	})
}

// DecodeResult reads what [Result.Append] wrote, and what [Result.AppendReport] may have added.
func DecodeResult(data string) (r Result, err error) {
	in := avrobin.NewReader(data)
	if in.Bool() {
		r.StoppedAt = new(readPosition(&in))
	}
	r.Hits = avrobin.ReadArray(&in, func(in *avrobin.Reader) Hit {
		h := Hit{Entry: entry.Entry(in.Text()), Sum: in.Double(), Values: avrobin.ReadArray(in, (*avrobin.Reader).Double), Keys: avrobin.ReadArray(in, readKey)}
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
	in := avrobin.NewReader(data)
	r := readRelations(&in)
	return r, in.End()
}

func readRelations(in *avrobin.Reader) Relations { return Relations{readSet(in), readSet(in)} }

func appendSet(b []byte, set entity.Set) []byte {
	return avrobin.AppendArray(b, set, func(b []byte, e entity.Ref) []byte { return avrobin.AppendString(b, e.Name) })
}

// readSet needn't sort: the entities come in a set's order.
func readSet(in *avrobin.Reader) entity.Set {
	return avrobin.ReadArray(in, func(in *avrobin.Reader) entity.Ref { return entity.Named(in.Text()) })
}

func appendPosition(b []byte, p entry.Position) []byte {
	return avrobin.AppendString(avrobin.AppendLong(b, p.Time), p.Key)
}

func readPosition(in *avrobin.Reader) entry.Position {
	return entry.Position{Time: in.Long(), Key: entry.Key(strings.Clone(in.Text()))}
}

func appendKey(b []byte, key uint64) []byte { return avrobin.AppendLong(b, int64(key)) }
func readKey(in *avrobin.Reader) uint64     { return uint64(in.Long()) }
