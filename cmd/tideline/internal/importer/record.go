package importer

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A record is a row as the JSON that a producer would send. It has yet to be validated.
type record struct {
	line int
	json []byte
	// refusal is set if the row can't be made into JSON.
	refusal error
}

// convert makes a record of a row. It goes on after a value that is refused, since the others may show the file's
// conventions. The first refusal is the record's.
func (f *file) convert(r row) record {
	refusal := r.refusal
	keepFirstRefusal := func(name string, err error) {
		if refusal == nil && err != nil {
			refusal = fmt.Errorf("%s: %w", name, err)
		}
	}
	object := jsonObject{text: make([]byte, 0, r.jsonBytes())}
	var numbers jsonObject
	for _, v := range r.values {
		for _, field := range v.column.fields {
			value, err := f.fieldJSON(field.Type, v)
			keepFirstRefusal(field.Name, err)
			object.add(field.Name, value)
			f.filled[field.Name] = true
		}
		name := v.column.name
		switch {
		case len(v.column.fields) > 0, f.rules.ignores(name):
		case f.rules.numbersGroup != "":
			value, err := f.numberJSON(v)
			keepFirstRefusal(name, err)
			numbers.add(name, value)
		default:
			object.add(f.rules.extraName(name), extraJSON(v))
		}
	}
	if !numbers.isEmpty() {
		object.add(f.rules.numbersGroup, numbers.end())
	}
	return record{line: r.line, json: object.end(), refusal: refusal}
}

// jsonBytes is about what a row takes as JSON.
func (r *row) jsonBytes() int {
	size := len("{}")
	for _, v := range r.values {
		size += len(v.column.name) + len(v.text) + len(`"":"",`)
	}
	return size
}

// A jsonObject is one that is being written.
type jsonObject struct{ text []byte }

func (o *jsonObject) isEmpty() bool { return len(o.text) == 0 }

func (o *jsonObject) add(name string, value []byte) {
	if o.isEmpty() {
		o.text = append(o.text, '{')
	} else {
		o.text = append(o.text, ',')
	}
	o.text = entry.AppendQuoted(o.text, name)
	o.text = append(o.text, ':')
	o.text = append(o.text, value...)
}

func (o *jsonObject) end() []byte {
	if o.isEmpty() {
		return append(o.text, "{}"...)
	}
	return append(o.text, '}')
}

func quote(text string) []byte { return entry.AppendQuoted(nil, text) }

// extraJSON leaves a table's text the text that it is. To guess at its type would cost "007" its zeros.
func extraJSON(v columnValue) []byte {
	if v.isJSON {
		return []byte(v.text)
	}
	return quote(v.text)
}

// numberJSON returns a member of a group of numbers, which may also be true or false.
func (f *file) numberJSON(v columnValue) ([]byte, error) {
	if v.isJSON {
		return []byte(v.text), nil
	}
	if word := strings.ToLower(v.text); word == "true" || word == "false" {
		return []byte(word), nil
	}
	number, err := f.conventions.parseNumber(v.text)
	return quote(number), err
}

// fieldJSON returns a value as the JSON that a field of the given type takes.
func (f *file) fieldJSON(fieldType kinds.Type, v columnValue) ([]byte, error) {
	if !v.isJSON {
		return f.textJSON(fieldType, v.text, true)
	}
	// JSON has types of its own, which are left as they are. But a time is a string there, and may have any spelling.
	if fieldType == kinds.Time {
		if text := stringIn(v.text); text != "" {
			return f.textJSON(fieldType, text, false)
		}
	}
	return []byte(v.text), nil
}

// stringIn returns the text of a JSON string, and "" for any other value.
func stringIn(value string) string {
	if value[0] != '"' {
		return ""
	}
	var text string
	if err := json.Unmarshal([]byte(value), &text); err != nil {
		return ""
	}
	return text
}

// roundedNumber is how a spreadsheet saves a long number, such as an id, that it has cut to a few digits.
var roundedNumber = regexp.MustCompile(`^\d[.,]\d{1,5}E\+\d\d$`)

// booleanWords has the JSON for each spelling of true and false, in lower case.
var booleanWords = map[string]string{
	"true":  "true",
	"yes":   "true",
	"y":     "true",
	"t":     "true",
	"1":     "true",
	"false": "false",
	"no":    "false",
	"n":     "false",
	"f":     "false",
	"0":     "false",
}

// textJSON reads text as a field's type. Text that is not of that type stays a string, for the kind's parser to refuse
// in its usual words.
func (f *file) textJSON(fieldType kinds.Type, text string, inTable bool) ([]byte, error) {
	if roundedNumber.MatchString(text) {
		return nil, errors.New(text + " has been rounded by a spreadsheet; save the column as text")
	}
	switch fieldType {
	case kinds.Text:
	case kinds.Time:
		normal, err := f.conventions.parseTime(text, inTable)
		return quote(normal), err
	case kinds.Boolean:
		if boolean, ok := booleanWords[strings.ToLower(text)]; ok {
			return []byte(boolean), nil
		}
	case kinds.List, kinds.Attributes, kinds.Numbers:
		if isArrayOrObject(text) {
			return []byte(text), nil
		}
	case kinds.Codes:
		if isArrayOrObject(text) {
			return []byte(text), nil
		}
		isSeparator := func(r rune) bool { return strings.ContainsRune(usualDelimiters, r) }
		return validate.Marshal(strings.FieldsFunc(text, isSeparator))
	}
	return quote(text), nil
}

func isArrayOrObject(text string) bool {
	value := jsontext.Value(text)
	opens := value.Kind() == '[' || value.Kind() == '{'
	return opens && value.IsValid()
}
