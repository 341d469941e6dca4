package importer

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	// sniffBytes is how much of a file is looked at to tell its encoding, its format and a table's layout.
	sniffBytes = 256 << 10
	// maxRowBytes stops a quote or a bracket that is never closed from pulling the whole file into memory.
	maxRowBytes = 64 * validate.MaxRecordBytes
)

// A row is a table's row, or an object of JSON or Avro.
type row struct {
	// line is where it starts. In an Avro container it is the record's number.
	line   int
	values []columnValue
	// refusal is set if the row can't be read. The rows after it can.
	refusal error
}

// A column is a table's, or a member of an object.
type column struct {
	name string
	// fields are those that it fills. With none, it is an extra.
	fields kinds.Fields
}

// A columnValue is what one row has in one column. Its text is never empty.
type columnValue struct {
	column column
	text   string
	// isJSON is set for a member of an object. A table has plain text.
	isJSON bool
}

// A rowSeq ends with an error, and the line of that, if the rest of the file can't be read.
type rowSeq = iter.Seq2[row, error]

// A file is one that is being read, and what has been found out about it so far.
type file struct {
	options     *Options
	rules       columnRules
	conventions conventions
	report      *Report
	// placeUnit is what the numbers of its rows count: lines or records.
	placeUnit string
	// filled has the names of the fields that some row has filled, or that a table has a column for.
	filled map[string]bool
}

func newFile(name string, kind Kind, options *Options) *file {
	return &file{
		options:     options,
		rules:       newColumnRules(kind, options),
		conventions: newConventions(options),
		report:      &Report{File: name},
		placeUnit:   "line",
		filled:      make(map[string]bool),
	}
}

// place names a row for the user.
func (f *file) place(line int) string {
	return fmt.Sprintf("%s %s %d", f.report.File, f.placeUnit, line)
}

const gzipMagic = "\x1f\x8b"

// unreadableFormats are other files that people have at hand, by their first four bytes.
var unreadableFormats = map[string]string{
	"PK\x03\x04":       "a spreadsheet or a zip archive",
	"\xd0\xcf\x11\xe0": "an old Excel file",
	"PAR1":             "Parquet",
	"\x28\xb5\x2f\xfd": "compressed with zstd",
	"BZh9":             "compressed with bzip2",
	"\xfd7zX":          "compressed with xz",
}

// open tells a file's format from its content, so that a pipe works as well as a name.
func (f *file) open(from io.Reader) (rowSeq, error) {
	in, err := f.decompress(bufio.NewReaderSize(from, sniffBytes))
	if err != nil {
		return nil, err
	}
	magic := string(peek(in, 4))
	if magic == avro.ContainerMagic {
		return f.openAvro(in)
	}
	if format, ok := unreadableFormats[magic]; ok {
		return nil, fmt.Errorf("the file is %s; import reads CSV, JSON, JSON Lines and Avro containers, "+
			"plain or gzipped", format)
	}
	text, err := f.decodeText(in)
	if err != nil {
		return nil, err
	}
	return f.openText(text)
}

// peek returns up to n of the next bytes. An error comes again when the rows are read, and then has a line to go with.
func peek(in *bufio.Reader, n int) []byte {
	ahead, _ := in.Peek(n)
	return ahead
}

func (f *file) decompress(in *bufio.Reader) (*bufio.Reader, error) {
	if string(peek(in, len(gzipMagic))) != gzipMagic {
		return in, nil
	}
	unzipped, err := gzip.NewReader(in)
	if err != nil {
		return nil, fmt.Errorf("gzip: %w", err)
	}
	f.report.note("gzip")
	return bufio.NewReaderSize(unzipped, sniffBytes), nil
}

func (f *file) openText(in *bufio.Reader) (rowSeq, error) {
	start, err := in.Peek(sniffBytes)
	// Only a clean end makes a file empty. One that is cut short before its first row is an error.
	if errors.Is(err, io.EOF) && trim(string(start)) == "" {
		f.report.note(readAsEmpty)
		return func(func(row, error) bool) {}, nil
	}
	if preamble, ok := jsonPreamble(start); ok {
		return f.openJSON(in, start, preamble)
	}
	return f.openTable(in)
}

// checkMapping refuses a mapped member that none of the rows so far has. Only a table's header tells that at once.
func (f *file) checkMapping() error {
	for _, field := range f.rules.fields {
		if column, isMapped := f.options.Mapping[field.Name]; isMapped && !f.filled[field.Name] {
			return fmt.Errorf("--map %s=%s: none of the first rows has it", field.Name, column)
		}
	}
	return nil
}
