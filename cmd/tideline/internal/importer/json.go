package importer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// jsonStart matches an object, or an array that is empty or starts with an object. Its first group is the empty lines
// and comments above that.
var jsonStart = regexp.MustCompile(`^((?:[ \t]*(?:(?:#|//).*)?\r?\n)*)\s*(\[\s*[]{]|\{)`)

// jsonPreamble reports whether the start of a file is JSON, and how many bytes of comments come first.
func jsonPreamble(start []byte) (size int, isJSON bool) {
	match := jsonStart.FindSubmatch(start)
	if match == nil {
		return 0, false
	}
	return len(match[1]), true
}

// openJSON takes a file as JSON Lines if it can, because there a broken row costs only itself.
func (f *file) openJSON(in *bufio.Reader, start []byte, preambleSize int) (rowSeq, error) {
	linesAbove := bytes.Count(start[:preambleSize], []byte("\n"))
	byLine := isJSONLines(start[preambleSize:])
	if _, err := in.Discard(preambleSize); err != nil {
		return nil, err
	}
	if byLine {
		f.report.note("JSON Lines")
		return f.jsonLinesRows(in, linesAbove), nil
	}
	f.report.note("JSON")
	return f.jsonRows(in, linesAbove), nil
}

// isJSONLines looks at two lines, since the first may be the broken one.
func isJSONLines(start []byte) bool {
	start = bytes.TrimSpace(start)
	if start[0] == '[' {
		return false
	}
	first, rest, hasMoreLines := bytes.Cut(start, []byte("\n"))
	second, _, _ := bytes.Cut(rest, []byte("\n"))
	return !hasMoreLines || isWholeObject(first) || isWholeObject(second)
}

func isWholeObject(line []byte) bool {
	return bytes.HasPrefix(line, []byte("{")) && jsontext.Value(line).IsValid()
}

func (f *file) jsonLinesRows(in *bufio.Reader, linesAbove int) rowSeq {
	return func(yield func(row, error) bool) {
		var buffer []byte
		for number := linesAbove + 1; ; number++ {
			line, size, err := readLine(in, buffer[:0])
			buffer = line
			isLast := errors.Is(err, io.EOF)
			if err != nil && !isLast {
				yield(row{line: number}, err)
				return
			}
			object := bytes.TrimPrefix(bytes.TrimSpace(line), []byte(utf8Mark))
			if len(object) > 0 {
				if !yield(f.objectRow(number, object, size), nil) {
					return
				}
			}
			if isLast {
				return
			}
		}
	}
}

// readLine appends a line to dst, but not much more of it than a record may hold. The size is that of the whole line.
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

// jsonRows takes objects, and arrays of them, however they are spread over lines. Malformed JSON ends them, since
// nothing tells where the next object starts.
func (f *file) jsonRows(in io.Reader, linesAbove int) rowSeq {
	return func(yield func(row, error) bool) {
		limited := &io.LimitedReader{R: in}
		lines := &lineCounter{in: limited, newlines: linesAbove}
		// Repeated names and invalid UTF-8 are the faults of one row, and its parser reports them.
		decoder := jsontext.NewDecoder(lines, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
		for {
			object, err := nextJSONRow(decoder, limited)
			if err != nil {
				offset, reason := explainJSONError(err, decoder, limited)
				if !errors.Is(reason, io.EOF) {
					yield(row{line: lines.lineAt(offset)}, reason)
				}
				return
			}
			line := lines.lineAt(decoder.InputOffset() - int64(len(object)))
			if !yield(f.objectRow(line, object, len(object)), nil) {
				return
			}
		}
	}
}

// nextJSONRow steps over the brackets of top-level arrays, and returns the next value. It lets the decoder read
// maxRowBytes for that.
func nextJSONRow(decoder *jsontext.Decoder, limited *io.LimitedReader) (jsontext.Value, error) {
	for {
		limited.N = maxRowBytes
		kind := decoder.PeekKind()
		opensTopLevelArray := kind == '[' && decoder.StackDepth() == 0
		if !opensTopLevelArray && kind != ']' {
			return decoder.ReadValue()
		}
		if _, err := decoder.ReadToken(); err != nil {
			return nil, err
		}
	}
}

// explainJSONError returns where and why the decoder has stopped. At the proper end of the file, that is [io.EOF].
func explainJSONError(err error, decoder *jsontext.Decoder, limited *io.LimitedReader) (offset int64, reason error) {
	if limited.N == 0 {
		const advice = "the file must be an array of records"
		return decoder.InputOffset(), fmt.Errorf("the value goes on for more than %d bytes; %s", maxRowBytes, advice)
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return syntax.ByteOffset, fmt.Errorf("invalid JSON: %w", syntax.Err)
	}
	return decoder.InputOffset(), err
}

// A lineCounter knows the line of any byte that has been read through it, if it is asked in order.
type lineCounter struct {
	in io.Reader
	// newlines is the number of those before the offset counted. uncounted has what has been read beyond that.
	newlines  int
	counted   int64
	uncounted bytes.Buffer
}

func (c *lineCounter) Read(p []byte) (int, error) {
	n, err := c.in.Read(p)
	c.uncounted.Write(p[:n])
	return n, err
}

// lineAt counts from 1.
func (c *lineCounter) lineAt(offset int64) int {
	passed := c.uncounted.Next(int(max(offset-c.counted, 0)))
	c.counted += int64(len(passed))
	c.newlines += bytes.Count(passed, []byte("\n"))
	return c.newlines + 1
}

// objectRow makes a row of an object's members. The size is that of the whole object, which may have been cut short.
func (f *file) objectRow(line int, object []byte, size int) row {
	r := row{line: line}
	// No record is larger than this. The exact limit is up to the parser of its kind.
	if size > validate.MaxActivityBytes {
		r.refusal = validate.CheckRecordSize(size)
		return r
	}
	r.refusal = validate.EachField(object, func(name string, value []byte) {
		member := column{name: name, fields: f.rules.fieldsOf(name)}
		r.values = append(r.values, columnValue{column: member, text: string(value), isJSON: true})
		r.values = f.appendNested(r.values, name, value)
	})
	return r
}

// appendNested adds the members within an object that the mapping names by a path, such as user.id.
func (f *file) appendNested(values []columnValue, path string, value []byte) []columnValue {
	if value[0] != '{' || !f.options.Mapping.reachesInto(path) {
		return values
	}
	// This can't fail, since the object that holds this one has been checked.
	_ = validate.EachField(value, func(name string, value []byte) {
		member := column{name: path + "." + name}
		member.fields = f.rules.fieldsOf(member.name)
		if len(member.fields) > 0 {
			values = append(values, columnValue{column: member, text: string(value), isJSON: true})
		}
		values = f.appendNested(values, member.name, value)
	})
	return values
}

// reachesInto reports whether some field is mapped to a member of the object at a path.
func (m Mapping) reachesInto(path string) bool {
	for _, column := range m {
		if strings.HasPrefix(column, path+".") {
			return true
		}
	}
	return false
}
