package broker

import (
	"net/http"
	"strconv"
	"sync"

	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/record"
)

// A page is a feed's answer.
type page struct {
	hits    []query.Hit
	next    *cursor
	partial bool
	model   string
}

var (
	buffers     = sync.Pool{New: func() any { return new([]byte) }}
	contentType = []string{"application/json"}
	noStore     = []string{"private, no-store"}
)

// maxPooled keeps one very large page from pinning its buffer.
const maxPooled = 1 << 20

func (p *page) write(w http.ResponseWriter) {
	buffer := buffers.Get().(*[]byte)
	*buffer = p.appendJSON((*buffer)[:0])
	header := w.Header()
	header["Content-Type"], header["Cache-Control"] = contentType, noStore
	header.Set("Content-Length", strconv.Itoa(len(*buffer)))
	_, _ = w.Write(*buffer) // The client has left, and there is nobody to tell.
	if cap(*buffer) <= maxPooled {
		buffers.Put(buffer)
	}
}

// appendJSON copies from the encoded entries, whose attrs are JSON already.
func (p *page) appendJSON(b []byte) []byte {
	b = append(b, `{"items":[`...)
	var f record.Fields
	for i := range p.hits {
		if i > 0 {
			b = append(b, ',')
		}
		p.hits[i].Entry.Read(&f)
		b = append(f.AppendMembers(append(b, '{')), '}')
	}
	if b = append(b, `],"next":`...); p.next == nil {
		b = append(b, "null"...)
	} else {
		b = append(p.next.append(append(b, '"')), '"')
	}
	b = strconv.AppendBool(append(b, `,"partial":`...), p.partial)
	b = record.AppendQuoted(append(b, `,"model":`...), p.model)
	return append(b, "}\n"...)
}
