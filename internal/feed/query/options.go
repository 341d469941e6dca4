package query

import (
	"cmp"
	"net/url"
	"strconv"
	"time"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// Nodes of the first release refuse a request or a result that has bytes left over, and they serve beside later ones.
// So what a request has gained since travels in the query string of the call, which they ignore. What a result has
// gained follows its hits, but only for a caller whose options show that it can read that.

// Options returns the parts of the request that [Request.Append] leaves out, as a query string.
func (r *Request) Options() string {
	return "bytes=" + strconv.Itoa(r.MaxBytes) +
		"&patience=" + strconv.FormatInt(int64(r.Patience), 10) +
		"&all=" + strconv.FormatBool(r.Viewer.SeesAll)
}

// SetOptions reads what [Request.Options] wrote, or nothing from a broker of the first release.
func (r *Request) SetOptions(options string) error {
	if options == "" {
		// Such a broker goes on from a horizon, but would take ranked hits that were cut for all that there are.
		if r.Order == Newest {
			r.MaxBytes = MaxPageBytes
		}
		return nil
	}
	values, queryErr := url.ParseQuery(options)
	bytes, bytesErr := strconv.Atoi(values.Get("bytes"))
	patience, patienceErr := strconv.ParseInt(values.Get("patience"), 10, 64)
	if cmp.Or(queryErr, bytesErr, patienceErr) != nil {
		return avrobin.ErrMalformed
	}
	r.MaxBytes = bytes
	r.Patience = time.Duration(patience)
	r.Viewer.SeesAll = values.Get("all") == "true"
	return nil
}

// AppendReport appends the parts of the result that [Result.Append] leaves out.
func (r *Result) AppendReport(b []byte) []byte {
	b = avrobin.AppendBool(b, r.Cut)
	b = avrobin.AppendBool(b, r.Hurried)
	b = appendOutcome(b, r.Filter)
	return avrobin.AppendArray(b, r.Model, appendOutcome)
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

func appendOutcome(b []byte, o expr.Outcome) []byte {
	b = avrobin.AppendBool(b, o.Worked)
	b = avrobin.AppendString(b, o.Cause)
	return avrobin.AppendBool(b, o.TooCostly)
}

func readOutcome(in *avrobin.Reader) expr.Outcome {
	return expr.Outcome{Worked: in.Bool(), Cause: in.Text(), TooCostly: in.Bool()}
}
