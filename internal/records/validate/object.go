package validate

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// A value is one well-formed JSON value.
type value = jsontext.Value

type decoder struct {
	jsontext.Decoder
	source bytes.Buffer
}

var decoders = sync.Pool{New: func() any { return new(decoder) }}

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
	return each(field, data, '{', visit)
}

func each(field string, data []byte, open jsontext.Kind, visit func(name []byte, v value) error) error {
	d := decoders.Get().(*decoder)
	defer decoders.Put(d)
	d.source = *bytes.NewBuffer(data)
	d.Reset(&d.source)

	// The decoder's own slices last only until its next call; those of data stay.
	next := func() (value, error) {
		v, err := d.ReadValue()
		end := int(d.InputOffset())
		return data[end-len(v) : end], err
	}
	first, err := d.ReadToken()
	if err != nil {
		return syntaxError(field, err)
	}
	if first.Kind() != open {
		return Refuse(field, "want %s, got %s", kindName(open), kindName(first.Kind()))
	}
	for kind := d.PeekKind(); kind != '}' && kind != ']'; kind = d.PeekKind() {
		var name value
		if open == '{' {
			name, err = next()
			if err != nil {
				return syntaxError(field, err)
			}
			name = unquote(name)
		}
		v, err := next()
		if err != nil {
			return syntaxError(field, err)
		}
		if err := visit(name, v); err != nil {
			return err
		}
	}
	if _, err := d.ReadToken(); err != nil {
		return syntaxError(field, err)
	}
	if rest := bytes.TrimSpace(data[d.InputOffset():]); len(rest) > 0 {
		return Refuse(field, "invalid JSON: %s follows the object", quote(string(rest)))
	}
	return nil
}

func syntaxError(field string, err error) error {
	if errors.Is(err, io.EOF) {
		return Refuse(field, "the record is empty")
	}
	var syntax *jsontext.SyntacticError
	if !errors.As(err, &syntax) {
		return Refuse(field, "invalid JSON: %v", err)
	}
	if field == "" {
		for name := range syntax.JSONPointer.Tokens() {
			field = name[:min(len(name), MaxVerbBytes)]
			break
		}
	}
	return Refuse(strings.ToValidUTF8(field, ""), "invalid JSON at byte %d: %v", syntax.ByteOffset, syntax.Err)
}

func kindName(k jsontext.Kind) string {
	switch k {
	case '{':
		return "an object"
	case '[':
		return "an array"
	case '"':
		return "a string"
	case '0':
		return "a number"
	case 'n':
		return "null"
	default:
		return "a boolean"
	}
}

// unquote returns the text of a JSON string.
func unquote(v value) []byte {
	if bytes.IndexByte(v, '\\') < 0 {
		return v[1 : len(v)-1]
	}
	text, _ := jsontext.AppendUnquote(nil, v) // The decoder has checked it.
	return text
}

// text reads a string, or a number as its digits. Null is the empty string.
func text(field string, v value, limit int) (string, error) {
	switch v.Kind() {
	case '"':
		v = unquote(v)
	case '0':
	case 'n':
		return "", nil
	default:
		return "", Refuse(field, "want a string, got %s", kindName(v.Kind()))
	}
	return string(v), checkSize(field, len(v), limit)
}

// texts reads an array of strings. A lone string stands for an array of one.
func texts(field string, v value, most, limit int) ([]string, error) {
	var list []string
	add := func(_ []byte, item value) error {
		s, err := text(field, item, limit)
		switch {
		case err != nil:
			return err
		case s == "":
			return Refuse(field, "item %d is empty", len(list)+1)
		case len(list) == most:
			return Refuse(field, "has more than %d items", most)
		}
		list = append(list, s)
		return nil
	}
	var err error
	switch v.Kind() {
	case 'n':
	case '[':
		err = each(field, v, '[', add)
	default:
		err = add(nil, v)
	}
	return list, err
}

func boolean(field string, v value) (bool, error) {
	switch v.Kind() {
	case 't':
		return true, nil
	case 'f', 'n':
		return false, nil
	default:
		return false, Refuse(field, "want true or false, got %s", kindName(v.Kind()))
	}
}

// choice reads one of a few words, in any letter case. The first is the default.
func choice[T ~string](field string, v value, words ...T) (T, error) {
	s, err := text(field, v, MaxVerbBytes)
	if err != nil || s == "" {
		return words[0], err
	}
	for _, word := range words {
		if strings.EqualFold(s, string(word)) {
			return word, nil
		}
	}
	return "", Refuse(field, "%s is none of %q", quote(s), words)
}
