package importer

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/internal/record"
)

// A table is a CSV file whose header has been read.
type table struct {
	builder
	reader  *csv.Reader
	budget  *io.LimitedReader
	columns []string
	fields  [][]string // Those that each column fills.
	value   []byte
}

// maxRowBytes stops a quote that is never closed from pulling the whole file into memory.
const maxRowBytes = 64 * input.MaxRecordBytes

func csvRows(in *bufio.Reader, kind Kind, mapping Mapping) (rows, error) {
	t := &table{builder: builder{kind: kind}, budget: &io.LimitedReader{R: in, N: maxRowBytes}}
	t.reader = csv.NewReader(t.budget)
	t.reader.FieldsPerRecord = -1
	header, err := t.reader.Read()
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the file is empty")
	} else if err != nil {
		return nil, fmt.Errorf("the header is not CSV: %w", err)
	}
	t.reader.ReuseRecord = true
	return t.rows, t.bind(header, mapping)
}

// bind finds each field's column, and says what to do about one that is missing.
func (t *table) bind(header []string, mapping Mapping) error {
	filled := make(map[string]bool)
	for i, column := range header {
		if column = strings.TrimSpace(column); column == "" {
			column = fmt.Sprintf("column_%d", i+1)
		}
		if slices.ContainsFunc(t.columns, func(other string) bool { return fold(other) == fold(column) }) {
			return fmt.Errorf("the header has the column %q twice; rename one", column)
		}
		t.columns, t.fields = append(t.columns, column), append(t.fields, t.kind.fieldsOf(column, mapping))
		for _, field := range t.fields[i] {
			filled[field] = true
		}
	}
	for i, field := range t.kind.fields {
		switch column, mapped := mapping[field]; {
		case filled[field]:
		case mapped:
			return fmt.Errorf("--map %s=%s: there is no such column; the header has %.300q", field, column, t.columns)
		case i < t.kind.required:
			return fmt.Errorf("no column is called %s; pass --map %[1]s=COLUMN with one of %.300q", field, t.columns)
		}
	}
	return nil
}

func (t *table) rows(yield func(row, error) bool) {
	for line := 1; ; {
		t.budget.N = maxRowBytes
		cells, err := t.reader.Read()
		var r row
		if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
			r, err = row{line: malformed.StartLine, fault: csvFault(malformed)}, nil
		} else if err == nil {
			r.line, _ = t.reader.FieldPos(0)
			r.json, r.fault = t.record(cells)
		}
		switch {
		case t.budget.N == 0:
			yield(r, fmt.Errorf("the row goes on for more than %d bytes; look for a quote that is never closed", maxRowBytes))
			return
		case errors.Is(err, io.EOF):
			return
		case err != nil:
			yield(row{line: line + 1}, err)
			return
		}
		if line = r.line; (r.json != nil || r.fault != nil) && !yield(r, nil) {
			return
		}
	}
}

func csvFault(err *csv.ParseError) error {
	if err.Line > err.StartLine {
		return fmt.Errorf("%w; the row was read up to line %d", err.Err, err.Line)
	}
	return fmt.Errorf("column %d: %w", err.Column, err.Err)
}

// record returns nil for a row with nothing in it.
func (t *table) record(cells []string) ([]byte, error) {
	if !slices.ContainsFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" }) {
		return nil, nil
	}
	if len(cells) != len(t.columns) {
		return nil, fmt.Errorf("the row has %d columns and the header has %d", len(cells), len(t.columns))
	}
	t.reset()
	for i, cell := range cells {
		if !utf8.ValidString(cell) {
			return nil, input.Refuse(t.columns[i], "is not valid UTF-8; save the file as UTF-8")
		}
		if strings.TrimSpace(cell) == "" {
			continue
		}
		if len(t.fields[i]) == 0 {
			t.add(t.columns[i], nil, t.cellJSON(t.kind.rest, cell))
		}
		for j, field := range t.fields[i] {
			t.add(t.columns[i], t.fields[i][j:j+1], t.cellJSON(field, cell))
		}
	}
	return t.json(), nil
}

// cellJSON returns a cell as the JSON that its field takes. An attribute stays
// the text that it is: to guess at its type would cost "007" its zeros.
func (t *table) cellJSON(field, cell string) []byte {
	if field != "" {
		cell = strings.TrimSpace(cell)
	}
	switch field {
	case "deleted":
		if truth, ok := truths[strings.ToLower(cell)]; ok {
			return []byte(truth)
		}
	case "about", "countries", "attrs", "values":
		if v := jsontext.Value(cell); (v.Kind() == '[' || v.Kind() == '{') && v.IsValid() {
			return v
		}
	}
	t.value = record.AppendQuoted(t.value[:0], cell)
	return t.value
}

var truths = map[string]string{"true": "true", "yes": "true", "1": "true", "false": "false", "no": "false", "0": "false"}
