package validate

import (
	"bytes"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

// A value is one well-formed JSON value.
type value = jsontext.Value

// The kinds of value, as [jsontext.Value.Kind] gives them.
const (
	jsonNull   = 'n'
	jsonFalse  = 'f'
	jsonTrue   = 't'
	jsonString = '"'
	jsonNumber = '0'
	jsonObject = '{'
	jsonArray  = '['
)

var kindNames = map[jsontext.Kind]string{
	jsonNull:   "null",
	jsonFalse:  "a boolean",
	jsonTrue:   "a boolean",
	jsonString: "a string",
	jsonNumber: "a number",
	jsonObject: "an object",
	jsonArray:  "an array",
}

func kindName(kind jsontext.Kind) string { return kindNames[kind] }

// unquote returns the text of a JSON string.
func unquote(v value) []byte {
	if bytes.IndexByte(v, '\\') < 0 {
		return v[1 : len(v)-1]
	}
	text, _ := jsontext.AppendUnquote(nil, v) // The decoder has checked it.
	return text
}

// text reads a string, or a number as its digits. Null is the empty string.
func text(field string, v value, maxBytes int) (string, error) {
	switch kind := v.Kind(); {
	case kind == jsonNull:
		return "", nil
	case kind == jsonString:
		v = unquote(v)
	case kind != jsonNumber:
		return "", Refuse(field, "want a string, got %s", kindName(kind))
	}
	return string(v), checkSize(field, len(v), maxBytes)
}

// texts reads an array of strings. A lone string stands for an array of one.
func texts(field string, v value, maxItems, maxBytes int) ([]string, error) {
	if v.Kind() == jsonNull {
		return nil, nil
	}
	var list []string
	add := func(_ []byte, item value) error {
		s, err := text(field, item, maxBytes)
		switch {
		case err != nil:
			return err
		case s == "":
			return Refuse(field, "item %d is empty", len(list)+1)
		case len(list) == maxItems:
			return Refuse(field, "has more than %d items", maxItems)
		}
		list = append(list, s)
		return nil
	}
	var err error
	if v.Kind() == jsonArray {
		err = each(field, v, jsonArray, add)
	} else {
		err = add(nil, v)
	}
	return list, err
}

// boolean reads true or false. Null is false.
func boolean(field string, v value) (bool, error) {
	kind := v.Kind()
	if kind != jsonTrue && kind != jsonFalse && kind != jsonNull {
		return false, Refuse(field, "want true or false, got %s", kindName(kind))
	}
	return kind == jsonTrue, nil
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
