package importer

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
)

// A layout is a guess at how a table is written.
type layout struct {
	delimiter rune
	// line counts those above the header, or above the first row if there is none.
	line   int
	header []string
	// regular says that the rows below have as many cells, and known how many of the cells name a field.
	regular bool
	known   int
}

var delimiters = map[rune]string{',': "commas", ';': "semicolons", '\t': "tabs", '|': "bars", ' ': "spaces"}

// sniffLines is how far down the header may be, and sampleRows how many below it are counted.
const sniffLines, sampleRows = 100, 20

func newCSV(in io.Reader, delimiter rune) *csv.Reader {
	reader := csv.NewReader(in)
	// To trim would swallow a tab's empty cell. With spaces, it makes a run of them one delimiter.
	reader.Comma = delimiter
	reader.FieldsPerRecord = -1
	reader.TrimLeadingSpace = delimiter != '\t'
	return reader
}

func isComment(line string) bool {
	return strings.HasPrefix(line, "#") || strings.HasPrefix(line, "%") || strings.HasPrefix(line, "//")
}

func trimEmpty(cells []string) []string {
	for len(cells) > 0 && trim(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// findLayout tries each line as the header, with each delimiter. Titles and comments
// lose to it because it names the fields, and is as wide as the rows below it.
func (f *file) findLayout(start string) (best layout) {
	candidates := []rune(",;\t| ")
	if f.Delimiter != 0 {
		candidates = []rune{f.Delimiter}
	}
	number, top := 0, true // top holds down to the first line that is no comment.
	for line := range strings.Lines(start) {
		start = start[len(line):]
		for _, delimiter := range candidates {
			// "Actor Name,Text" has no column called actor.
			if delimiter == ' ' && f.Delimiter == 0 && strings.ContainsAny(line, ",;\t|") || f.Columns != nil && isComment(line) {
				continue
			}
			l := layout{delimiter: delimiter, line: number}
			if cells, err := newCSV(strings.NewReader(strings.TrimLeft(line, "#%/")), delimiter).Read(); err == nil {
				l.header = trimEmpty(cells)
			}
			f.judge(&l, start, top && !isComment(line))
			if len(l.header) > 0 && l.beats(&best) {
				best = l
			}
		}
		number = number + 1
		top = top && (isComment(line) || trim(line) == "")
		if number == sniffLines {
			break
		}
	}
	return best
}

func (f *file) judge(l *layout, below string, top bool) {
	fitting := 0
	sampled := 0
	for reader := newCSV(strings.NewReader(below), l.delimiter); sampled < sampleRows; sampled++ {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if used := len(trimEmpty(cells)); used == 0 || len(cells) >= len(l.header) && used <= len(l.header) {
			fitting++
		}
	}
	l.regular = 2*fitting > sampled || sampled == 0 && top
	if f.Columns != nil {
		if len(l.header) == len(f.Columns) {
			l.known = 1
		}
		return
	}
	filled := f.filled(l.header)
	if (l.regular || top) && !slices.ContainsFunc(f.kind.fields[:f.kind.required], func(field string) bool { return !filled[field] }) {
		l.known = len(filled)
	}
}

func (l *layout) beats(other *layout) bool {
	switch {
	case other.header == nil:
		return true
	case l.known != other.known:
		return l.known > other.known
	case l.regular != other.regular:
		return l.regular
	}
	return l.known == 0 && len(other.header) == 1 && len(l.header) > 1 && l.delimiter != ' ' // This is only for the error's sake.
}
