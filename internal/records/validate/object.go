package validate

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// A decoder reads one object or array. They are pooled, since a partitioner needs one or two for every record.
type decoder struct {
	json   jsontext.Decoder
	source bytes.Buffer
}

var decoders = sync.Pool{New: func() any { return new(decoder) }}

// next reads the next value of data, and returns it as a slice of data. The slice that the library returns lasts only
// until its next call.
func (d *decoder) next(data []byte) (value, error) {
	v, err := d.json.ReadValue()
	end := int(d.json.InputOffset())
	return data[end-len(v) : end], err
}

// atEnd reports whether the object or array has nothing more.
func (d *decoder) atEnd() bool {
	kind := d.json.PeekKind()
	return kind == '}' || kind == ']'
}

// EachField calls visit with the name and the JSON of each member of an object, whose size the caller has bounded.
func EachField(data []byte, visit func(name string, value []byte)) error {
	return eachField("", data, func(name []byte, v value) error {
		visit(string(name), v)
		return nil
	})
}

// eachRecordField is [eachField] for a whole record.
func eachRecordField(data []byte, visit func(name []byte, v value) error) error {
	if err := CheckRecordSize(len(data)); err != nil {
		return err
	}
	return eachField("", data, visit)
}

// eachField calls visit for each member of a JSON object. It refuses what
// different parsers would read differently: repeated names and invalid UTF-8.
func eachField(field string, data []byte, visit func(name []byte, v value) error) error {
	return each(field, data, jsonObject, visit)
}

// each calls visit for each member of an object, or with no name for each item of an array.
func each(field string, data []byte, container jsontext.Kind, visit func(name []byte, v value) error) error {
	d := decoders.Get().(*decoder)
	defer decoders.Put(d)
	d.source = *bytes.NewBuffer(data)
	d.json.Reset(&d.source)

	opening, err := d.json.ReadToken()
	if err != nil {
		return syntaxError(field, err)
	}
	if opening.Kind() != container {
		return Refuse(field, "want %s, got %s", kindName(container), kindName(opening.Kind()))
	}
	for !d.atEnd() {
		var name []byte
		if container == jsonObject {
			quoted, err := d.next(data)
			if err != nil {
				return syntaxError(field, err)
			}
			name = unquote(quoted)
		}
		v, err := d.next(data)
		if err != nil {
			return syntaxError(field, err)
		}
		if err := visit(name, v); err != nil {
			return err
		}
	}
	if _, err := d.json.ReadToken(); err != nil {
		return syntaxError(field, err)
	}
	if rest := bytes.TrimSpace(data[d.json.InputOffset():]); len(rest) > 0 {
		return Refuse(field, "invalid JSON: %s follows the object", quote(string(rest)))
	}
	return nil
}

// syntaxError refuses malformed JSON. For a whole record, it names the top-level member in which the fault lies.
func syntaxError(field string, err error) error {
	if errors.Is(err, io.EOF) {
		return Refuse(field, "the record is empty")
	}
	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	if !ok {
		return Refuse(field, "invalid JSON: %v", err)
	}
	if field == "" {
		field = shortName(topLevelName(syntax.JSONPointer))
	}
	return Refuse(strings.ToValidUTF8(field, ""), "invalid JSON at byte %d: %v", syntax.ByteOffset, syntax.Err)
}

func topLevelName(pointer jsontext.Pointer) string {
	for name := range pointer.Tokens() {
		return name
	}
	return ""
}
