package importer

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A table is a CSV file whose header has been read.
type table struct {
	layout
	reader *csv.Reader
	budget *io.LimitedReader
	// above is the number of lines that the reader has not seen.
	above int
	cells []cell // One for each column, with no value.
}

// maxRowBytes stops a quote that is never closed from pulling the whole file into memory.
const maxRowBytes = 64 * validate.MaxRecordBytes

func (f *file) tableRows(in *bufio.Reader) (rows, error) {
	start, err := in.Peek(sniffBytes)
	t := &table{layout: f.findLayout(string(start)), budget: &io.LimitedReader{R: in}}
	if t.header == nil {
		if err == nil || errors.Is(err, io.EOF) {
			err = errors.New("the file's first lines are neither JSON nor CSV")
		}
		return nil, err
	}
	f.traits = append(f.traits, "a table with "+cmp.Or(delimiters[t.delimiter], fmt.Sprintf("%q", t.delimiter)))
	t.above, f.semicolons = t.line, t.delimiter == ';'
	if f.Columns != nil {
		t.header = f.Columns
	} else {
		t.above++
		f.traits = append(f.traits, fmt.Sprint("its header on line ", t.above))
	}
	for range t.above {
		_, _, _ = readLine(in, nil) // Any error comes again when the rows are read.
	}
	t.reader = newCSV(t.budget, t.delimiter)
	t.reader.ReuseRecord = true
	return t.rows, f.bind(t)
}

// filled returns the fields that a header has a column for.
func (f *file) filled(header []string) map[string]bool {
	filled := make(map[string]bool)
	for _, column := range header {
		for _, field := range f.kind.fieldsOf(column, f.Mapping) {
			filled[field] = true
		}
	}
	return filled
}

// bind finds each field's column, and says what to do about one that is missing.
func (f *file) bind(t *table) error {
	for i, column := range t.header {
		c := cell{column: cmp.Or(fold(column), fmt.Sprint("column_", i+1)), fields: f.kind.fieldsOf(column, f.Mapping), text: true}
		if slices.ContainsFunc(t.cells, func(other cell) bool { return squeeze(other.column) == squeeze(c.column) }) {
			return fmt.Errorf("the header has the column %q twice; rename one", c.column)
		}
		t.cells = append(t.cells, c)
		f.columns = append(f.columns, fmt.Sprintf("%s → %s", trim(column), f.destination(c)))
	}
	f.met = f.filled(t.header)
	for i, field := range f.kind.fields {
		switch column, mapped := f.Mapping[field]; {
		case f.met[field]:
		case mapped:
			return fmt.Errorf("--map %s=%s: there is no such column; the header has %.100q", field, column, t.header[:min(len(t.header), 50)])
		case i < f.kind.required:
			return fmt.Errorf("no column is called %s; pass --map %[1]s=COLUMN with one of %.100q, or --columns if the file has no header",
				field, t.header[:min(len(t.header), 50)])
		}
	}
	return nil
}

func (t *table) rows(yield func(row, error) bool) {
	for line := t.above; ; {
		t.budget.N = maxRowBytes
		values, err := t.reader.Read()
		var r row
		if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
			r = row{line: malformed.StartLine, fault: t.fault(malformed)}
			err = nil
		} else if err == nil {
			r.line, _ = t.reader.FieldPos(0)
			r.cells, r.fault = t.fill(values)
		}
		r.line += t.above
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
		line = r.line
		if (r.cells != nil || r.fault != nil) && !yield(r, nil) {
			return
		}
	}
}

func (t *table) fault(err *csv.ParseError) error {
	if err.Line > err.StartLine {
		return fmt.Errorf("%w; the row was read up to line %d", err.Err, err.Line+t.above)
	}
	return fmt.Errorf("column %d: %w", err.Column, err.Err)
}

// trim also takes off the marks that are left where files have been joined, and DOS's end of file.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == '\x1a' })
}

// fill returns no cells for a row with nothing in it, a comment, or the header once more.
func (t *table) fill(values []string) (cells []cell, _ error) {
	used := trimEmpty(values)
	fits := len(values) >= len(t.cells) && len(used) <= len(t.cells)
	switch {
	case len(used) == 0, !fits && strings.HasPrefix(values[0]+" ", "# "), slices.EqualFunc(used, t.header, func(a, b string) bool { return trim(a) == trim(b) }):
		return nil, nil
	case !fits:
		return nil, fmt.Errorf("the row has %d columns and the header has %d", len(values), len(t.cells))
	}
	cells = make([]cell, 0, len(used))
	for i, value := range used {
		c := t.cells[i]
		c.value = trim(value)
		if !utf8.ValidString(value) {
			return nil, validate.Refuse(c.column, "is not valid UTF-8, as the rest of the file is; mend it, or pass --encoding")
		} else if c.value != "" {
			cells = append(cells, c)
		}
	}
	return cells, nil
}
