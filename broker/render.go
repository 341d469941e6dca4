package broker

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"sync"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

var (
	contentType = []string{"application/json"}
	noStore     = []string{"private, no-store"}
)

// maxPooled keeps one very large page from pinning its buffer.
const maxPooled = 1 << 20

var smallBuffers, largeBuffers sync.Pool

// poolFor keeps a small page, which [pageMemory] never refuses, from holding a large buffer.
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

// appendJSON writes the page by hand, so that its items are copied from their entries with no reflection.
func (p *page) appendJSON(b []byte) []byte {
	b = append(b, `{"items":[`...)
	for i := range p.items {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendItem(b, &p.items[i], p.query.Model)
	}
	b = append(b, `],"next":`...)
	b = p.appendNext(b)
	b = append(b, `,"partial":`...)
	b = strconv.AppendBool(b, p.partial)
	chosen := p.cursor.choice
	b = appendText(b, `,"model":`, chosen.model)
	if chosen.experiment != "" {
		b = appendText(b, `,"experiment":`, chosen.experiment)
		b = appendText(b, `,"arm":`, chosen.arm)
	}
	if warnings := p.warnings(); len(warnings) > 0 {
		encoded, _ := validate.Marshal(warnings) // Strings always marshal.
		b = append(b, `,"warnings":`...)
		b = append(b, encoded...)
	}
	return append(b, "}\n"...)
}

func (p *page) appendNext(b []byte) []byte {
	if !p.more {
		return append(b, "null"...)
	}
	b = append(b, '"')
	b = appendCursorText(b, p.cursor.encode(p.query.Seen))
	return append(b, '"')
}

// appendItem takes a nil model for an item with no score.
func appendItem(b []byte, it *item, model *ranking.Model) []byte {
	fields := it.hit.Entry.Fields()
	b = append(b, '{')
	b = fields.AppendMembers(b)
	if !fields.Features.Empty() {
		b = append(b, `,"features":`...)
		b = fields.Features.AppendJSON(b)
	}
	if model != nil {
		b = appendNumber(b, `,"score":`, model.Score(it.hit.Sum))
	}
	b = entry.AppendList(b, `,"also_shared_by":`, it.sharers)
	if it.hit.Values != nil {
		b = appendExplanation(b, model, it.hit.Values)
	}
	return append(b, '}')
}

// appendExplanation gives each feature's share as a part of all that the features add or take away.
func appendExplanation(b []byte, model *ranking.Model, values []float64) []byte {
	total := math.SmallestNonzeroFloat64 // If nothing contributes, the shares are 0 and not NaN.
	for i, feature := range model.Features {
		total += math.Abs(*feature.Weight * values[i])
	}
	b = appendNumber(b, `,"explain":{"bias":`, model.Bias)
	b = append(b, `,"features":[`...)
	for i, feature := range model.Features {
		if i > 0 {
			b = append(b, ',')
		}
		contribution := *feature.Weight * values[i]
		b = appendText(b, `{"name":`, feature.Name)
		b = appendNumber(b, `,"value":`, values[i])
		b = appendNumber(b, `,"weight":`, *feature.Weight)
		b = appendNumber(b, `,"contribution":`, contribution)
		b = appendNumber(b, `,"share":`, contribution/total)
		b = append(b, '}')
	}
	return append(b, "]}"...)
}

func appendText(b []byte, prefix, text string) []byte {
	return entry.AppendQuoted(append(b, prefix...), text)
}

func appendNumber(b []byte, prefix string, x float64) []byte {
	return jsontext.AppendFloat(append(b, prefix...), x, 64)
}
