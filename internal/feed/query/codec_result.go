package query

import (
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// The answer to a search, in the forms of codec.go:
//
//	bool        whether the search stopped early
//	position    StoppedAt, only if it did
//	[]hit       each is: string Entry, double Sum, []double Values, []long Keys
//
// The report follows, if the call had a query string:
//
//	bool × 2    Cut and Hurried
//	outcome     the filter's, which is: bool Worked, string Cause, bool TooCostly
//	[]outcome   the model's
//
// A hit's position is read from its entry. Missing does not travel, because only the caller knows who failed to answer.

// Append appends the result's encoding, without the report.
func (r *Result) Append(b []byte) []byte {
	b = avrobin.AppendBool(b, r.StoppedAt != nil)
	if r.StoppedAt != nil {
		b = appendPosition(b, *r.StoppedAt)
	}
	return avrobin.AppendArray(b, r.Hits, appendHit)
}

// AppendReport appends the parts of the result that [Result.Append] leaves out.
func (r *Result) AppendReport(b []byte) []byte {
	b = avrobin.AppendBool(b, r.Cut)
	b = avrobin.AppendBool(b, r.Hurried)
	b = appendOutcome(b, r.Filter)
	return avrobin.AppendArray(b, r.Model, appendOutcome)
}

// DecodeResult reads what [Result.Append] wrote, and what [Result.AppendReport] may have added.
func DecodeResult(data string) (Result, error) {
	var r Result
	in := avrobin.NewReader(data)
	if stopped := in.Bool(); stopped {
		r.StoppedAt = new(readPosition(&in))
	}
	r.Hits = avrobin.ReadArray(&in, readHit)
	for i := range r.Hits {
		hit := &r.Hits[i]
		if err := hit.Entry.Check(); err != nil {
			return Result{}, err
		}
		hit.Position = hit.Entry.Position()
	}
	r.readReport(&in)
	return r, in.End()
}

func (r *Result) readReport(in *avrobin.Reader) {
	if in.Rest() == "" {
		r.Incomplete = true
		return
	}
	r.Cut = in.Bool()
	r.Hurried = in.Bool()
	r.Filter = readOutcome(in)
	r.Model = avrobin.ReadArray(in, readOutcome)
}

func appendHit(b []byte, hit Hit) []byte {
	b = avrobin.AppendString(b, hit.Entry)
	b = avrobin.AppendDouble(b, hit.Sum)
	b = avrobin.AppendArray(b, hit.Values, avrobin.AppendDouble)
	return avrobin.AppendArray(b, hit.Keys, appendKey)
}

// readHit leaves the entry unchecked, and the position unset.
func readHit(in *avrobin.Reader) Hit {
	return Hit{
		Entry:  entry.Entry(in.Text()),
		Sum:    in.Double(),
		Values: avrobin.ReadArray(in, (*avrobin.Reader).Double),
		Keys:   avrobin.ReadArray(in, readKey),
	}
}

func appendOutcome(b []byte, o expr.Outcome) []byte {
	b = avrobin.AppendBool(b, o.Worked)
	b = avrobin.AppendString(b, o.Cause)
	return avrobin.AppendBool(b, o.TooCostly)
}

func readOutcome(in *avrobin.Reader) expr.Outcome {
	return expr.Outcome{Worked: in.Bool(), Cause: in.Text(), TooCostly: in.Bool()}
}
