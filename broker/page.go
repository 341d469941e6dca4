package broker

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A page is a feed's answer. While it is filled, the request's cursor moves on to where the next one starts.
type page struct {
	*request
	index query.Index

	items []item
	// bytes are those of the items, and report is that of the searches that found them.
	bytes  int
	report query.Report
	// more is set unless this is the last page, and partial if some partition did not answer.
	more, partial bool
}

type item struct {
	query.Hit
	sharers []string
}

// add returns the items that it has added.
func (p *page) add(hits []query.Hit) []item {
	p.items = slices.Grow(p.items, len(hits))
	for _, hit := range hits {
		p.items = append(p.items, item{Hit: hit})
		p.bytes += hit.Bytes()
	}
	return p.items[len(p.items)-len(hits):]
}

// miss records that partitions did not answer, and so may hold more.
func (p *page) miss(partitions entity.PartitionSet) {
	if !partitions.Empty() {
		p.more = true
		p.partial = true
		p.Entities = p.Entities.In(entity.Everywhere.Without(partitions)) // To ask again would wait as long again.
	}
}

var (
	contentType = []string{"application/json"}
	noStore     = []string{"private, no-store"}
)

// maxPooled keeps one very large page from pinning its buffer.
const maxPooled = 1 << 20

var smallBuffers, largeBuffers sync.Pool

// poolFor keeps a small page, which the allowance never refuses, from holding a large buffer.
func poolFor(bytes int) *sync.Pool {
	if bytes <= smallPageBytes {
		return &smallBuffers
	}
	return &largeBuffers
}

// render returns the page as JSON, in a buffer that [send] takes back.
func (p *page) render() *[]byte {
	const namesBytes = 128 // About what an item's JSON has beyond its entry.
	size := p.bytes + len(p.items)*namesBytes
	buffer, ok := poolFor(size).Get().(*[]byte)
	if !ok {
		buffer = new([]byte)
	}
	*buffer = p.appendJSON(slices.Grow((*buffer)[:0], size))
	return buffer
}

func send(w http.ResponseWriter, buffer *[]byte) {
	header := w.Header()
	header["Content-Type"] = contentType
	header["Cache-Control"] = noStore
	header.Set("Content-Length", strconv.Itoa(len(*buffer)))
	_, _ = w.Write(*buffer) // The client has left, and there is nobody to tell.
	if cap(*buffer) <= maxPooled {
		poolFor(cap(*buffer)).Put(buffer)
	}
}

func (p *page) appendJSON(b []byte) []byte {
	b = append(b, `{"items":[`...)
	for i := range p.items {
		if i > 0 {
			b = append(b, ',')
		}
		b = p.appendItem(b, &p.items[i])
	}
	b = append(b, `],"next":`...)
	if p.more {
		b = append(appendSealed(append(b, '"'), p.cursor.encode(p.Seen)), '"')
	} else {
		b = append(b, "null"...)
	}
	b = strconv.AppendBool(append(b, `,"partial":`...), p.partial)
	b = entry.AppendQuoted(append(b, `,"model":`...), p.cursor.model)
	if p.cursor.experiment != "" {
		b = entry.AppendQuoted(append(b, `,"experiment":`...), p.cursor.experiment)
		b = entry.AppendQuoted(append(b, `,"arm":`...), p.cursor.arm)
	}
	if warnings := p.warnings(); len(warnings) > 0 {
		encoded, _ := validate.Marshal(warnings) // Strings always marshal.
		b = append(append(b, `,"warnings":`...), encoded...)
	}
	return append(b, "}\n"...)
}

// appendItem copies from the encoded entry, whose attrs are JSON already.
func (p *page) appendItem(b []byte, it *item) []byte {
	f := it.Entry.Fields()
	b = f.AppendMembers(append(b, '{'))
	if !f.Features.Empty() {
		b = f.Features.AppendJSON(append(b, `,"features":`...))
	}
	if p.Model != nil {
		b = appendNumber(b, `,"score":`, p.Model.Score(it.Sum))
	}
	b = entry.AppendList(b, `,"also_shared_by":`, it.sharers)
	if it.Values != nil {
		b = appendExplanation(b, p.Model, it.Values)
	}
	return append(b, '}')
}

// appendExplanation gives each feature's share as a part of all that the features add or take away.
func appendExplanation(b []byte, m *ranking.Model, values []float64) []byte {
	total := math.SmallestNonzeroFloat64
	for i, f := range m.Features {
		total += math.Abs(*f.Weight * values[i])
	}
	b = append(appendNumber(b, `,"explain":{"bias":`, m.Bias), `,"features":[`...)
	for i, f := range m.Features {
		b = entry.AppendQuoted(append(b, `{"name":`...), f.Name)
		b = appendNumber(appendNumber(b, `,"value":`, values[i]), `,"weight":`, *f.Weight)
		b = appendNumber(appendNumber(b, `,"contribution":`, *f.Weight*values[i]), `,"share":`, *f.Weight*values[i]/total)
		b = append(b, "},"...)
	}
	return append(b[:len(b)-1], "]}"...)
}

func appendNumber(b []byte, name string, x float64) []byte {
	return jsontext.AppendFloat(append(b, name...), x, 64)
}
