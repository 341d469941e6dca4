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
	"unicode/utf8"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// maxShownColumns is how many columns of a header an error lists.
const maxShownColumns = 50

// A table is a CSV file whose header has been read.
type table struct {
	// header is as it is written, and columns has what each of its cells has become.
	header  []string
	columns []column
	reader  *csv.Reader
	// limited is what the reader reads from. It allows maxRowBytes for each row.
	limited *io.LimitedReader
	// linesAbove is the number of lines that the reader has not seen. Its line numbers are short by that.
	linesAbove int
}

func (f *file) openTable(in *bufio.Reader) (rowSeq, error) {
	start, err := in.Peek(sniffBytes)
	found, ok := f.findLayout(string(start))
	if !ok {
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		return nil, errors.New("the file's first lines are neither JSON nor CSV")
	}
	f.report.note("a table with " + delimiterName(found.delimiter))
	f.conventions.likelyDecimalComma = found.delimiter == ';'

	t := &table{header: f.options.Columns, linesAbove: found.linesAbove, limited: &io.LimitedReader{R: in}}
	if t.header == nil {
		t.header = found.header
		t.linesAbove++
		f.report.note(fmt.Sprint("its header on line ", t.linesAbove))
	}
	t.columns, err = f.columnsOf(t.header)
	if err != nil {
		return nil, err
	}
	f.filled = f.rules.filledBy(t.header)
	if err := f.checkHeader(t.header); err != nil {
		return nil, err
	}
	for range t.linesAbove {
		_, _, _ = readLine(in, nil) // Any error comes again when the rows are read.
	}
	t.reader = newCSVReader(t.limited, found.delimiter)
	t.reader.ReuseRecord = true
	return t.rows, nil
}

// columnsOf names the columns of a header, and reports where each goes.
func (f *file) columnsOf(header []string) ([]column, error) {
	var columns []column
	seen := make(map[string]bool)
	for i, heading := range header {
		name := cmp.Or(snakeCase(heading), fmt.Sprint("column_", i+1))
		if seen[looseName(name)] {
			return nil, fmt.Errorf("the header has the column %q twice; rename one", name)
		}
		seen[looseName(name)] = true
		col := column{name: name, fields: f.rules.fieldsOf(heading)}
		columns = append(columns, col)
		f.report.Columns = append(f.report.Columns, trim(heading)+" → "+f.rules.destination(col))
	}
	return columns, nil
}

// checkHeader says what to do about a field that is required or mapped, and has no column.
func (f *file) checkHeader(header []string) error {
	shown := header[:min(len(header), maxShownColumns)]
	for _, field := range f.rules.fields {
		if f.filled[field.Name] {
			continue
		}
		if column, isMapped := f.options.Mapping[field.Name]; isMapped {
			return fmt.Errorf("--map %s=%s: there is no such column; the header has %.100q", field.Name, column, shown)
		}
		if field.Required {
			return fmt.Errorf("no column is called %s; pass --map %[1]s=COLUMN with one of %.100q, "+
				"or --columns if the file has no header", field.Name, shown)
		}
	}
	return nil
}

func (t *table) rows(yield func(row, error) bool) {
	lastLine := t.linesAbove
	for {
		t.limited.N = maxRowBytes
		r, err := t.readRow()
		switch {
		case t.limited.N == 0:
			const advice = "look for a quote that is never closed"
			yield(r, fmt.Errorf("the row goes on for more than %d bytes; %s", maxRowBytes, advice))
			return
		case errors.Is(err, io.EOF):
			return
		case err != nil:
			yield(row{line: lastLine + 1}, err)
			return
		}
		lastLine = r.line
		if len(r.values) == 0 && r.refusal == nil {
			continue
		}
		if !yield(r, nil) {
			return
		}
	}
}

// readRow returns an error only if nothing more can be read. Malformed CSV is the refusal of one row.
func (t *table) readRow() (row, error) {
	cells, err := t.reader.Read()
	if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
		return row{line: t.linesAbove + malformed.StartLine, refusal: t.explain(malformed)}, nil
	}
	if err != nil {
		return row{line: t.linesAbove}, err
	}
	line, _ := t.reader.FieldPos(0)
	values, refusal := t.valuesOf(cells)
	return row{line: t.linesAbove + line, values: values, refusal: refusal}, nil
}

func (t *table) explain(malformed *csv.ParseError) error {
	if malformed.Line > malformed.StartLine {
		return fmt.Errorf("%w; the row was read up to line %d", malformed.Err, t.linesAbove+malformed.Line)
	}
	return fmt.Errorf("column %d: %w", malformed.Column, malformed.Err)
}

// valuesOf leaves out the empty cells. It returns no values for a row that is to be passed over: an empty one, a
// comment, or the header once more, as where two files have been joined.
func (t *table) valuesOf(cells []string) ([]columnValue, error) {
	used := withoutEmptyTail(cells)
	if len(used) == 0 || t.isHeader(used) {
		return nil, nil
	}
	if !fitsWidth(cells, len(t.columns)) {
		// A row that fits is data even if it starts with #.
		if cells[0] == "#" || strings.HasPrefix(cells[0], "# ") {
			return nil, nil
		}
		return nil, fmt.Errorf("the row has %d columns and the header has %d", len(cells), len(t.columns))
	}
	values := make([]columnValue, 0, len(used))
	for i, cell := range used {
		if !utf8.ValidString(cell) {
			return nil, validate.Refuse(t.columns[i].name,
				"is not valid UTF-8, as the rest of the file is; mend it, or pass --encoding")
		}
		if text := trim(cell); text != "" {
			values = append(values, columnValue{column: t.columns[i], text: text})
		}
	}
	return values, nil
}

func (t *table) isHeader(cells []string) bool {
	return slices.EqualFunc(cells, t.header, func(cell, heading string) bool { return trim(cell) == trim(heading) })
}
