package write

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	// maxBatch is the limit on the records in one request.
	maxBatch = 100_000
	// maxListed bounds the refusals that one answer spells out.
	maxListed = 10_000
)

// A batch is a request's body, split into records that have yet to be parsed.
type batch struct {
	items  []item
	single bool // The body is one object.
}

type item struct {
	data []byte
	line int
}

// splitBatch takes one object, an array, or JSON Lines.
func splitBatch(body []byte) (batch, error) {
	body = bytes.TrimPrefix(body, []byte("\uFEFF"))
	trimmed := bytes.TrimSpace(body)
	first, _, multiline := bytes.Cut(trimmed, []byte("\n"))
	switch {
	case len(trimmed) == 0:
		return batch{}, validate.Refuse("", "the body is empty; send an object, an array or JSON Lines")
	case trimmed[0] == '[':
		return splitArray(body)
	case !multiline || jsontext.Value(trimmed).IsValid():
	case jsontext.Value(first).IsValid() || bytes.Contains(trimmed, []byte("\n{")):
		return splitLines(body)
	}
	return batch{items: []item{{trimmed, 1}}, single: true}, nil
}

func (b *batch) add(data []byte, line int) error {
	if len(b.items) == maxBatch {
		return api.NewProblem(http.StatusRequestEntityTooLarge, "the body has more than %d records; send it in parts", maxBatch)
	}
	b.items = append(b.items, item{data, line})
	return nil
}

func splitLines(body []byte) (b batch, _ error) {
	number := 0
	for line := range bytes.Lines(body) {
		number++
		line = bytes.TrimSpace(line)
		if len(line) > 0 {
			if err := b.add(line, number); err != nil {
				return b, err
			}
		}
	}
	return b, nil
}

// splitArray refuses the whole of a malformed array, since nothing tells where its next item starts.
func splitArray(body []byte) (b batch, _ error) {
	// These faults are one item's, and the parser of items reports them.
	d := jsontext.NewDecoder(bytes.NewBuffer(body), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	line := 1
	counted := 0
	lineAt := func(offset int) int {
		line = line + bytes.Count(body[counted:offset], []byte("\n"))
		counted = offset
		return line
	}
	_, err := d.ReadToken()
	for err == nil && d.PeekKind() != ']' {
		var v jsontext.Value
		v, err = d.ReadValue()
		if err == nil {
			end := int(d.InputOffset())
			if err := b.add(body[end-len(v):end], lineAt(end-len(v))); err != nil {
				return b, err
			}
		}
	}
	if err == nil {
		_, err = d.ReadToken()
	}
	offset := int(d.InputOffset())
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset = min(max(int(syntax.ByteOffset), counted), len(body))
		err = syntax.Err
	} else if err == nil && len(bytes.TrimSpace(body[offset:])) > 0 {
		err = errors.New("something follows the array")
	}
	if err != nil {
		return b, validate.Refuse("", "line %d: invalid JSON, so no record was accepted: %v", lineAt(offset), err)
	}
	return b, nil
}

// refusals lists the records of a batch that were refused. The others are written all the same.
type refusals struct {
	Refused int       `json:"refused"`
	Errors  []refusal `json:"errors"`
}

type refusal struct {
	Index  int    `json:"index"`
	Line   int    `json:"line"`
	Field  string `json:"field,omitempty"`
	Detail string `json:"detail"`
}

func (rs *refusals) add(index, line int, err error) {
	rs.Refused++
	if len(rs.Errors) == maxListed {
		return
	}
	r := refusal{Index: index, Line: line, Detail: err.Error()}
	if refused, ok := errors.AsType[*validate.Error](err); ok {
		r.Field = refused.Field
	}
	rs.Errors = append(rs.Errors, r)
}

func (rs *refusals) document(done receipt, single bool) any {
	first := rs.Errors[0]
	p := api.NewProblem(http.StatusBadRequest, "%s", first.Detail)
	p.Field = first.Field
	if !single {
		p.Detail = fmt.Sprintf("line %d, index %d: %s (%d refused, %d accepted)", first.Line, first.Index, first.Detail, rs.Refused, done.Accepted)
	}
	return struct {
		*api.Problem
		receipt
		*refusals
	}{p, done, rs}
}
