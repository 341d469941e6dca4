package importer

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/codec/avro"
)

// Options say what a file doesn't say of itself. The zero value leaves all to be found out.
type Options struct {
	Mapping Mapping
	// Encoding is a name such as shift_jis.
	Encoding  string
	Delimiter rune
	// Columns are those of a table that has no header.
	Columns []string
	// Ignore names columns to leave out.
	Ignore []string
	// Zone is that of a time that names none. Nil is UTC.
	Zone *time.Location
	// DateOrder is dmy, mdy or ymd, DecimalMark a dot or a comma, and Numbers what a time that is a number counts: unix or excel.
	DateOrder, DecimalMark, Numbers string
}

// A row is a line's cells, or the reason why it has none.
type row struct {
	line  int
	cells []cell
	fault error
}

// A cell is one value of a row. In a table it is text, and in other formats JSON.
type cell struct {
	column string
	fields []string // Those that it fills. With none, it is one of the rest.
	value  string
	text   bool
}

// rows ends with an error if the rest of the file can't be read.
type rows = iter.Seq2[row, error]

// A file is an open one, and what has been found out about it.
type file struct {
	*Options
	kind Kind
	// traits say how it is read, such as "gzip" and "UTF-16", and columns what each of a table's becomes.
	traits, columns []string
	// unit is what its places are counted in.
	unit string
	// met has the fields that some row has filled.
	met map[string]bool
	conventions
}

const sniffBytes = 256 << 10

// empty is the trait of a file that has nothing but white space.
const empty = "empty"

var (
	startsJSON = regexp.MustCompile(`^((?:[ \t]*(?:(?:#|//).*)?\r?\n)*)\s*(\[\s*[]{]|\{)`) // After any comments.
	// unreadable are the starts of other files that people have at hand.
	unreadable = map[string]string{
		"PK\x03\x04":       "a spreadsheet or a zip archive",
		"\xd0\xcf\x11\xe0": "an old Excel file",
		"PAR1":             "Parquet",
		"\x28\xb5\x2f\xfd": "compressed with zstd",
		"BZh9":             "compressed with bzip2",
		"\xfd7zX":          "compressed with xz",
	}
)

// open tells a file's format from its content, so that a pipe works as well as a name.
func (f *file) open(from io.Reader) (rows, error) {
	f.unit, f.met, f.conventions = "line", make(map[string]bool), newConventions(f.Options)
	in := bufio.NewReaderSize(from, sniffBytes)
	if magic, _ := in.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("gzip: %w", err)
		}
		in = bufio.NewReaderSize(unzipped, sniffBytes)
		f.traits = append(f.traits, "gzip")
	}
	magic, _ := in.Peek(4) // Any error comes again when the rows are read.
	if string(magic) == avro.ContainerMagic {
		return f.containerRows(in)
	} else if what := unreadable[string(magic)]; what != "" {
		return nil, fmt.Errorf("the file is %s; import reads CSV, JSON, JSON Lines and Avro containers, plain or gzipped", what)
	}
	in, err := f.decode(in)
	if err != nil {
		return nil, err
	}
	start, err := in.Peek(sniffBytes)
	if errors.Is(err, io.EOF) && trim(string(start)) == "" {
		f.traits = append(f.traits, empty)
		return func(func(row, error) bool) {}, nil
	}
	if match := startsJSON.FindSubmatch(start); match != nil {
		above := bytes.Count(match[1], []byte("\n"))
		read := f.jsonReader(start[len(match[1]):])
		_, err := in.Discard(len(match[1]))
		return func(yield func(row, error) bool) { read(in, above, yield) }, err
	}
	return f.tableRows(in)
}

func (f *file) ignores(column string) bool {
	return slices.ContainsFunc(f.Ignore, func(ignored string) bool { return squeeze(ignored) == squeeze(column) })
}

// checkMapping refuses a mapped member that none of the rows so far has. Only a table's header tells that at once.
func (f *file) checkMapping() error {
	for _, field := range f.kind.fields {
		if column, mapped := f.Mapping[field]; mapped && !f.met[field] {
			return fmt.Errorf("--map %s=%s: none of the first rows has it", field, column)
		}
	}
	return nil
}
