package importer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// jsonReader takes a file as JSON Lines if it can, because there a broken row costs only itself.
func (f *file) jsonReader(start []byte) func(in *bufio.Reader, linesAbove int, yield func(row, error) bool) {
	start = bytes.TrimSpace(start)
	first, rest, _ := bytes.Cut(start, []byte("\n"))
	second, _, _ := bytes.Cut(rest, []byte("\n"))
	whole := func(line []byte) bool { return bytes.HasPrefix(line, []byte("{")) && jsontext.Value(line).IsValid() }
	if start[0] == '[' || rest != nil && !whole(first) && !whole(second) {
		f.traits = append(f.traits, "JSON")
		return f.readValues
	}
	f.traits = append(f.traits, "JSON Lines")
	return f.readLines
}

func (f *file) readLines(in *bufio.Reader, above int, yield func(row, error) bool) {
	var line []byte
	for number := above + 1; ; number++ {
		var size int
		var err error
		line, size, err = readLine(in, line[:0])
		if err != nil && !errors.Is(err, io.EOF) {
			yield(row{line: number}, err)
			return
		}
		if text := bytes.TrimPrefix(bytes.TrimSpace(line), []byte(utf8Mark)); len(text) > 0 && !yield(f.objectRow(number, text, size), nil) || err != nil {
			return
		}
	}
}

// readLine appends a line to dst, but not much more of it than a record may hold. It returns its whole size.
func readLine(in *bufio.Reader, dst []byte) (_ []byte, size int, _ error) {
	for {
		part, err := in.ReadSlice('\n')
		size += len(bytes.TrimRight(part, "\r\n"))
		if len(dst) <= validate.MaxActivityBytes {
			dst = append(dst, part...)
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return dst, size, err
		}
	}
}

// A lineCounter knows the line of any byte that has been read, if it is asked in order.
type lineCounter struct {
	io.LimitedReader
	uncounted bytes.Buffer
	offset    int64
	line      int
}

func (c *lineCounter) Read(p []byte) (int, error) {
	n, err := c.LimitedReader.Read(p)
	c.uncounted.Write(p[:n])
	return n, err
}

func (c *lineCounter) at(offset int64) int {
	passed := c.uncounted.Next(int(max(offset-c.offset, 0)))
	c.offset, c.line = c.offset+int64(len(passed)), c.line+bytes.Count(passed, []byte("\n"))
	return c.line + 1
}

// readValues takes objects, and arrays of them, however they are spread over lines.
func (f *file) readValues(in *bufio.Reader, above int, yield func(row, error) bool) {
	lines := &lineCounter{LimitedReader: io.LimitedReader{R: in}, line: above}
	// These faults are one row's, and its parser reports them.
	d := jsontext.NewDecoder(lines, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	var err error
	for err == nil {
		var v jsontext.Value
		lines.N = maxRowBytes
		if kind := d.PeekKind(); kind == '[' && d.StackDepth() == 0 || kind == ']' {
			_, err = d.ReadToken()
		} else if v, err = d.ReadValue(); err == nil && !yield(f.objectRow(lines.at(d.InputOffset()-int64(len(v))), v, len(v)), nil) {
			return
		}
	}
	offset := d.InputOffset()
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); lines.N == 0 {
		err = fmt.Errorf("the value goes on for more than %d bytes; the file must be an array of records", maxRowBytes)
	} else if ok {
		offset = syntax.ByteOffset
		err = fmt.Errorf("invalid JSON: %w", syntax.Err)
	}
	if !errors.Is(err, io.EOF) {
		yield(row{line: lines.at(offset)}, err)
	}
}

func (f *file) objectRow(line int, object []byte, size int) row {
	r := row{line: line}
	if size > validate.MaxActivityBytes { // No record is larger. The exact limit is up to the parser of its kind.
		r.fault = validate.CheckRecordSize(size)
	} else {
		r.fault = validate.EachField(object, func(name string, value []byte) {
			r.cells = append(r.cells, cell{column: name, fields: f.kind.fieldsOf(name, f.Mapping), value: string(value)})
			r.cells = f.appendNested(r.cells, name, value)
		})
	}
	return r
}

// appendNested adds the members within an object that the mapping names by a path, such as user.id.
func (f *file) appendNested(cells []cell, path string, value []byte) []cell {
	for _, column := range f.Mapping {
		if value[0] == '{' && strings.HasPrefix(column, path+".") {
			_ = validate.EachField(value, func(name string, value []byte) { // The whole has been checked.
				if fields := f.kind.fieldsOf(path+"."+name, f.Mapping); fields != nil {
					cells = append(cells, cell{column: path + "." + name, fields: fields, value: string(value)})
				}
				cells = f.appendNested(cells, path+"."+name, value)
			})
			break
		}
	}
	return cells
}
