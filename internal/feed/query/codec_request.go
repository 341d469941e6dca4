package query

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

// The body of a search, in the forms of codec.go:
//
//	string              the filter's source, or empty
//	string              the model's document, or empty
//	string              Seen: five bytes for each hash, little-endian, in rising order
//	string × 3          the viewer's ID, Country and Data
//	relations           the viewer's
//	set                 Entities
//	position            Before
//	long × 4            Since, Now, Order and Limit
//	bool                Explain
//	[]string × 2        Verbs and Objects
//	[]long              Avoid
//	[](string, double)  Affinity
//
// Its query string is bytes=N&patience=NANOSECONDS&all=BOOLEAN, for MaxBytes, the time limit and the viewer's SeesAll.
//
// The filter and the model go as their source. Their names would be shorter, but nodes learn of a new version of a
// model at different moments, and sums from two versions can't be merged. An index node caches what it has compiled.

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
	b = avrobin.AppendString(b, filter)
	b = avrobin.AppendString(b, document)
	b = avrobin.AppendString(b, r.Seen.Encode())
	b = avrobin.AppendString(b, r.Viewer.ID)
	b = avrobin.AppendString(b, r.Viewer.Country)
	b = avrobin.AppendString(b, r.Viewer.Data)
	b = r.Viewer.Append(b)
	b = appendSet(b, r.Entities)
	b = appendPosition(b, r.Before)
	b = avrobin.AppendLong(b, r.Since)
	b = avrobin.AppendLong(b, r.Now)
	b = avrobin.AppendLong(b, int64(r.Order))
	b = avrobin.AppendLong(b, int64(r.Limit))
	b = avrobin.AppendBool(b, r.Explain)
	b = avrobin.AppendArray(b, r.Verbs, avrobin.AppendString)
	b = avrobin.AppendArray(b, r.Objects, avrobin.AppendString)
	b = avrobin.AppendArray(b, r.Avoid, appendKey)
	return appendAffinity(b, r.Affinity)
}

// DecodeRequest reads what [Request.Append] wrote, and compiles its filter and its model.
func DecodeRequest(data string) (*Request, error) {
	in := avrobin.NewReader(data)
	filter := in.Text()
	document := in.Text()
	seen, seenIsValid := DecodeSeen(in.Text())
	r := &Request{
		Seen:     seen,
		Viewer:   Viewer{ID: in.Text(), Country: in.Text(), Data: in.Text(), Relations: readRelations(&in)},
		Entities: readSet(&in),
		Before:   readPosition(&in),
		Since:    in.Long(),
		Now:      in.Long(),
		Order:    Order(in.Index(orderCount)),
		Limit:    in.Index(maxLimit),
		Explain:  in.Bool(),
		Verbs:    avrobin.ReadArray(&in, (*avrobin.Reader).Text),
		Objects:  avrobin.ReadArray(&in, (*avrobin.Reader).Text),
		Avoid:    avrobin.ReadArray(&in, readKey),
		Affinity: readAffinity(&in),
	}
	if err := in.End(); err != nil {
		return nil, err
	}
	lacksModel := r.Order != Newest && document == ""
	dataLacksBraces := len(r.Viewer.Data) == 1
	if !seenIsValid || r.Limit == 0 || lacksModel || dataLacksBraces {
		return nil, avrobin.ErrMalformed
	}
	if err := r.compile(filter, document); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Request) compile(filter, document string) (err error) {
	if filter != "" {
		r.Filter, err = expr.CachedFilter(filter)
		if err != nil {
			return err
		}
	}
	if document != "" {
		r.Model, err = ranking.Cached(document)
	}
	return err
}

func appendAffinity(b []byte, affinity map[string]float64) []byte {
	return avrobin.AppendArray(b, slices.Collect(maps.Keys(affinity)), func(b []byte, name string) []byte {
		b = avrobin.AppendString(b, name)
		return avrobin.AppendDouble(b, affinity[name])
	})
}

func readAffinity(in *avrobin.Reader) map[string]float64 {
	affinity := make(map[string]float64)
	for left := int64(0); in.More(&left); {
		name := in.Text()
		affinity[name] = in.Double()
	}
	return affinity
}

// Options returns the parts of the request that [Request.Append] leaves out, as a query string.
func (r *Request) Options() string {
	return "bytes=" + strconv.Itoa(r.MaxBytes) +
		"&patience=" + strconv.FormatInt(int64(r.TimeLimit), 10) +
		"&all=" + strconv.FormatBool(r.Viewer.SeesAll)
}

// SetOptions reads what [Request.Options] wrote. A broker of the first release sends none.
func (r *Request) SetOptions(options string) error {
	if options == "" {
		// Such a broker goes on from where a search for the newest has stopped. But it would take ranked hits that were
		// cut for all that there are.
		if r.Order == Newest {
			r.MaxBytes = MaxPageBytes
		}
		return nil
	}
	values, queryErr := url.ParseQuery(options)
	bytes, bytesErr := strconv.Atoi(values.Get("bytes"))
	nanoseconds, timeErr := strconv.ParseInt(values.Get("patience"), 10, 64)
	if queryErr != nil || bytesErr != nil || timeErr != nil {
		return avrobin.ErrMalformed
	}
	r.MaxBytes = bytes
	r.TimeLimit = time.Duration(nanoseconds)
	r.Viewer.SeesAll = values.Get("all") == "true"
	return nil
}
