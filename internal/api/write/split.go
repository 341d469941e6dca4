package write

import (
	"bytes"
	"errors"
	"net/http"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// maxRecords is the limit on the records in one request.
const maxRecords = 100_000

// A recordList is a request's body, split into records that have yet to be parsed.
type recordList struct {
	records     []rawRecord
	isOneObject bool
}

// A rawRecord is a slice of the body, and the line on which it starts.
type rawRecord struct {
	json []byte
	line int
}

func (l *recordList) add(json []byte, line int) error {
	if len(l.records) == maxRecords {
		return api.NewProblem(http.StatusRequestEntityTooLarge,
			"the body has more than %d records; send it in parts", maxRecords)
	}
	l.records = append(l.records, rawRecord{json: json, line: line})
	return nil
}

// splitBody takes one object, an array, or JSON Lines. It goes by the content, and not by the Content-Type.
func splitBody(body []byte) (recordList, error) {
	body = bytes.TrimPrefix(body, []byte("\uFEFF"))
	trimmed := bytes.TrimSpace(body)
	switch {
	case len(trimmed) == 0:
		return recordList{}, validate.Refuse("", "the body is empty; send an object, an array or JSON Lines")
	case trimmed[0] == '[':
		return splitArray(body)
	case isJSONLines(trimmed):
		return splitLines(body)
	default:
		return recordList{records: []rawRecord{{json: trimmed, line: 1}}, isOneObject: true}, nil
	}
}

// isJSONLines tells JSON Lines from one object that is spread over several lines. Either may be malformed.
func isJSONLines(body []byte) bool {
	firstLine, _, hasMoreLines := bytes.Cut(body, []byte("\n"))
	if !hasMoreLines || jsontext.Value(body).IsValid() {
		return false
	}
	laterLineOpensObject := bytes.Contains(body, []byte("\n{"))
	return laterLineOpensObject || jsontext.Value(firstLine).IsValid()
}

func splitLines(body []byte) (recordList, error) {
	var list recordList
	number := 0
	for line := range bytes.Lines(body) {
		number++
		line = bytes.TrimSpace(line)
		if len(line) == 0 {
			continue
		}
		if err := list.add(line, number); err != nil {
			return recordList{}, err
		}
	}
	return list, nil
}

// splitArray refuses the whole of a malformed array, since nothing tells where its next item starts.
func splitArray(body []byte) (recordList, error) {
	// Repeated names and invalid UTF-8 are the faults of one record, and its parser reports them.
	decoder := jsontext.NewDecoder(bytes.NewBuffer(body),
		jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	lines := lineCounter{text: body}
	refuse := func(cause error) (recordList, error) {
		offset := int(decoder.InputOffset())
		if syntax, ok := errors.AsType[*jsontext.SyntacticError](cause); ok {
			offset = int(syntax.ByteOffset)
			cause = syntax.Err
		}
		line := lines.lineAt(offset)
		return recordList{}, validate.Refuse("", "line %d: invalid JSON, so no record was accepted: %v", line, cause)
	}

	if _, err := decoder.ReadToken(); err != nil {
		return refuse(err)
	}
	var list recordList
	for decoder.PeekKind() != ']' {
		value, err := decoder.ReadValue()
		if err != nil {
			return refuse(err)
		}
		// The decoder's slice lasts only until its next call, so the record is cut from the body.
		end := int(decoder.InputOffset())
		start := end - len(value)
		if err := list.add(body[start:end], lines.lineAt(start)); err != nil {
			return recordList{}, err
		}
	}
	if _, err := decoder.ReadToken(); err != nil {
		return refuse(err)
	}
	if rest := bytes.TrimSpace(body[decoder.InputOffset():]); len(rest) > 0 {
		return refuse(errors.New("something follows the array"))
	}
	return list, nil
}

// A lineCounter finds the lines of rising offsets in one pass over a text.
type lineCounter struct {
	text     []byte
	counted  int // The offset up to which newlines have been counted.
	newlines int
}

// lineAt counts from 1.
func (c *lineCounter) lineAt(offset int) int {
	offset = min(max(offset, c.counted), len(c.text))
	c.newlines += bytes.Count(c.text[c.counted:offset], []byte("\n"))
	c.counted = offset
	return c.newlines + 1
}
