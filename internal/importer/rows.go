package importer

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"iter"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tideline-feed/tideline/internal/record"
)

// A row is a record as JSON, or the reason why it can't be made one.
type row struct {
	line  int
	json  []byte // It lasts until the next row.
	fault error
}

// rows ends with an error if the rest of the file can't be read.
type rows = iter.Seq2[row, error]

const sniffBytes = 64 << 10

// openRows tells a file's format from its content, so that a pipe works as well as a name.
func openRows(file io.Reader, kind Kind, mapping Mapping) (rows, error) {
	in := bufio.NewReaderSize(file, sniffBytes)
	if magic, _ := in.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("gzip: %w", err)
		}
		in = bufio.NewReaderSize(unzipped, sniffBytes)
	}
	in = bufio.NewReaderSize(transform.NewReader(in, unicode.BOMOverride(transform.Nop)), sniffBytes)
	start, _ := in.Peek(sniffBytes) // Any error comes again when the rows are read.
	if start = bytes.TrimSpace(start); bytes.HasPrefix(start, []byte("{")) {
		return jsonLines(in, kind, mapping), nil
	}
	return csvRows(in, kind, mapping)
}

// A builder assembles a record from a row's columns.
type builder struct {
	kind         Kind
	fields, rest []byte
}

func (b *builder) reset() { b.fields, b.rest = b.fields[:0], b.rest[:0] }

// add takes a column's value, as JSON, and the fields that it fills.
func (b *builder) add(column string, fields []string, value []byte) {
	for _, field := range fields {
		b.fields = appendMember(b.fields, field, value)
	}
	switch {
	case len(fields) > 0:
	case b.kind.rest != "":
		b.rest = appendMember(b.rest, column, value)
	case slices.Contains(b.kind.fields, fold(column)):
		// Another column has been mapped to the field of this name, which this one must not fill too.
		b.fields = appendMember(b.fields, "source_"+column, value)
	default:
		b.fields = appendMember(b.fields, column, value)
	}
}

func (b *builder) json() []byte {
	if len(b.rest) > 0 {
		b.fields = appendMember(b.fields, b.kind.rest, append(b.rest, '}'))
	}
	if len(b.fields) == 0 {
		return []byte("{}")
	}
	return append(b.fields, '}')
}

func appendMember(object []byte, name string, value []byte) []byte {
	separator := byte(',')
	if len(object) == 0 {
		separator = '{'
	}
	return append(append(record.AppendQuoted(append(object, separator), name), ':'), value...)
}
