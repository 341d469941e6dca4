package importer

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"
)

// How a table's delimiter and header are found.
//
// A table may have a title, comments or empty lines above its header, and a title can have any delimiter in it. So it
// won't do to take the first line, or the most frequent delimiter. Instead each of the first lines is tried as the
// header, with each delimiter, and the candidates are compared by two signs:
//
//  1. The header names fields. This counts only if it names all the required ones, and if it is the first line that is
//     no comment or has the second sign too. Otherwise a title such as "Posts by actor" would pass, split at spaces.
//  2. Most of the rows below it are as wide as it is.
//
// Of equal candidates the earliest wins. With --columns there is no header, and the same search finds the first row.
// The first sign is then that the line has as many cells as there are names.

const (
	// maxHeaderLine is how far down the header may be.
	maxHeaderLine = 100
	// sampleRows is how many of the rows below a candidate are compared with it.
	sampleRows = 20
	// usualDelimiters are tried in this order.
	usualDelimiters = ",;\t| "
)

var delimiterNames = map[rune]string{',': "commas", ';': "semicolons", '\t': "tabs", '|': "bars", ' ': "spaces"}

func delimiterName(delimiter rune) string {
	if name, ok := delimiterNames[delimiter]; ok {
		return name
	}
	return fmt.Sprintf("%q", delimiter)
}

// A layout is one candidate for how a table is written.
type layout struct {
	delimiter rune
	// linesAbove counts those above the header, or above the first row if there is no header.
	linesAbove int
	header     []string
	// fieldsNamed is the first sign, and rowsFit the second.
	fieldsNamed int
	rowsFit     bool
}

// findLayout returns the best candidate in the start of a file. There is none if no line can be read as CSV.
func (f *file) findLayout(start string) (best layout, found bool) {
	below := start
	linesAbove := 0
	onlyCommentsAbove := true
	for line := range strings.Lines(start) {
		below = below[len(line):]
		isFirst := onlyCommentsAbove && !isComment(line)
		for _, delimiter := range f.delimitersFor(line) {
			candidate := layout{delimiter: delimiter, linesAbove: linesAbove, header: splitHeader(line, delimiter)}
			if len(candidate.header) == 0 {
				continue
			}
			f.score(&candidate, below, isFirst)
			if !found || candidate.beats(&best) {
				best = candidate
				found = true
			}
		}
		if !isComment(line) && trim(line) != "" {
			onlyCommentsAbove = false
		}
		linesAbove++
		if linesAbove == maxHeaderLine {
			break
		}
	}
	return best, found
}

// delimitersFor returns the delimiters with which a line is worth trying.
func (f *file) delimitersFor(line string) string {
	allButSpace := strings.TrimSuffix(usualDelimiters, " ")
	switch {
	case f.options.Columns != nil && isComment(line):
		return "" // A header may be written as a comment, but a row is not.
	case f.options.Delimiter != 0:
		return string(f.options.Delimiter)
	case strings.ContainsAny(line, allButSpace):
		return allButSpace // "Actor Name,Text" has no column called actor.
	default:
		return usualDelimiters
	}
}

// splitHeader returns no cells for a line that is malformed or empty. It takes off the marks of a comment.
func splitHeader(line string, delimiter rune) []string {
	uncommented := strings.TrimLeft(line, "#%/")
	cells, err := newCSVReader(strings.NewReader(uncommented), delimiter).Read()
	if err != nil {
		return nil
	}
	return withoutEmptyTail(cells)
}

// score sets a candidate's signs. isFirst says that it is the first line that is no comment.
func (f *file) score(l *layout, below string, isFirst bool) {
	fitting, sampled := countFittingRows(l, below)
	l.rowsFit = 2*fitting > sampled
	if sampled == 0 {
		l.rowsFit = isFirst
	}
	if f.options.Columns != nil {
		if len(l.header) == len(f.options.Columns) {
			l.fieldsNamed = 1
		}
		return
	}
	filled := f.rules.filledBy(l.header)
	isPlausible := l.rowsFit || isFirst
	if isPlausible && f.rules.hasAllRequired(filled) {
		l.fieldsNamed = len(filled)
	}
}

// countFittingRows lets an empty row fit any header.
func countFittingRows(l *layout, below string) (fitting, sampled int) {
	reader := newCSVReader(strings.NewReader(below), l.delimiter)
	for sampled < sampleRows {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		sampled++
		if len(withoutEmptyTail(cells)) == 0 || fitsWidth(cells, len(l.header)) {
			fitting++
		}
	}
	return fitting, sampled
}

func (l *layout) beats(earlier *layout) bool {
	if l.fieldsNamed != earlier.fieldsNamed {
		return l.fieldsNamed > earlier.fieldsNamed
	}
	if l.rowsFit != earlier.rowsFit {
		return l.rowsFit
	}
	// If neither names the fields, the import will stop with an error that lists the header's columns. That error is
	// of more use if the header has been split.
	isBetterSplit := len(earlier.header) == 1 && len(l.header) > 1 && l.delimiter != ' '
	return l.fieldsNamed == 0 && isBetterSplit
}

func newCSVReader(in io.Reader, delimiter rune) *csv.Reader {
	reader := csv.NewReader(in)
	reader.Comma = delimiter
	reader.FieldsPerRecord = -1 // Rows may differ in width, and fitsWidth judges that.
	// Trimming makes a run of spaces one delimiter. Between tabs it would swallow the empty cells.
	reader.TrimLeadingSpace = delimiter != '\t'
	return reader
}

func isComment(line string) bool {
	return strings.HasPrefix(line, "#") || strings.HasPrefix(line, "%") || strings.HasPrefix(line, "//")
}

// fitsWidth reports whether a row has a cell for each column, and nothing but empty cells beyond them.
func fitsWidth(cells []string, columns int) bool {
	return len(cells) >= columns && len(withoutEmptyTail(cells)) <= columns
}

func withoutEmptyTail(cells []string) []string {
	for len(cells) > 0 && trim(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}
