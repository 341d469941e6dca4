package importer

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/tideline-feed/tideline/internal/input"
)

func jsonLines(in *bufio.Reader, kind Kind, mapping Mapping) rows {
	return func(yield func(row, error) bool) {
		b := builder{kind: kind}
		var line []byte
		for number := 1; ; number++ {
			var size int
			var err error
			if line, size, err = readLine(in, line[:0]); err != nil && !errors.Is(err, io.EOF) {
				yield(row{line: number}, err)
				return
			}
			if text := bytes.TrimSpace(line); len(text) > 0 && !yield(b.jsonRow(number, text, size, mapping), nil) {
				return
			}
			if err != nil {
				return
			}
		}
	}
}

func (b *builder) jsonRow(line int, object []byte, size int, mapping Mapping) row {
	if err := input.CheckRecordSize(size); err != nil {
		return row{line: line, fault: err}
	}
	b.reset()
	err := input.EachField(object, func(name string, value []byte) {
		b.add(name, b.kind.fieldsOf(name, mapping), value)
	})
	return row{line: line, json: b.json(), fault: err}
}

// readLine appends a line to dst, but not much more of it than a record may hold. It returns its whole size.
func readLine(in *bufio.Reader, dst []byte) (_ []byte, size int, _ error) {
	for {
		part, err := in.ReadSlice('\n')
		if size += len(bytes.TrimRight(part, "\r\n")); len(dst) <= input.MaxRecordBytes {
			dst = append(dst, part...)
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return dst, size, err
		}
	}
}
