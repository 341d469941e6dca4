package importer

import (
	"encoding/json"
	"errors"
	"iter"
	"regexp"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A made row is a record as JSON, or the reason why it can't be made one.
type made struct {
	line  int
	json  []byte
	fault error
}

// maxHeldBytes is how far past an ambiguous row we look for one that settles it.
const maxHeldBytes = 32 << 20

// records makes rows into records, in their order. It ends with an error at a value that stays ambiguous.
func (f *file) records(source rows) iter.Seq2[made, error] {
	return func(yield func(made, error) bool) {
		var (
			held  []row
			size  int
			first made // What the first of them makes.
		)
		for r, err := range source {
			if err != nil && len(held) == 0 {
				yield(made{line: r.line}, err)
				return
			} else if err != nil || size > maxHeldBytes {
				break
			}
			known := f.conventions
			m := f.make(r)
			if len(held) == 0 && !errors.As(m.fault, new(ambiguous)) {
				if !yield(m, nil) {
					return
				}
				continue
			}
			held = append(held, r)
			size = size + r.size()
			if len(held) == 1 {
				first = m
			}
			for f.conventions != known && len(held) > 0 {
				first = f.make(held[0])
				if errors.As(first.fault, new(ambiguous)) {
					break
				} else if !yield(first, nil) {
					return
				}
				held, size = held[1:], size-held[0].size()
			}
		}
		if len(held) > 0 {
			yield(first, first.fault)
		}
	}
}

func (r *row) size() int {
	size := 64
	for _, c := range r.cells {
		size += 64 + len(c.value)
	}
	return size
}

func (f *file) make(r row) made {
	var fields, rest []byte
	add := func(object *[]byte, name, field string, c cell) {
		value, err := f.convert(field, c)
		if r.fault == nil && err != nil {
			r.fault = fieldError{name, err}
		}
		*object = appendMember(*object, name, value)
	}
	for _, c := range r.cells {
		for _, field := range c.fields {
			add(&fields, field, field, c)
			f.met[field] = true
		}
		switch {
		case c.fields != nil || f.ignores(c.column):
		case f.kind.rest != "":
			add(&rest, c.column, oneFeature, c)
		default:
			add(&fields, f.kind.attribute(c.column), "", c)
		}
	}
	if rest != nil {
		fields = appendMember(fields, f.kind.rest, append(rest, '}'))
	}
	if fields == nil {
		fields = []byte("{")
	}
	return made{r.line, append(fields, '}'), r.fault}
}

type fieldError struct {
	field string
	cause error
}

func (e fieldError) Error() string { return e.field + ": " + e.cause.Error() }
func (e fieldError) Unwrap() error { return e.cause }

func appendMember(object []byte, name string, value []byte) []byte {
	separator := byte(',')
	if len(object) == 0 {
		separator = '{'
	}
	return append(append(entry.AppendQuoted(append(object, separator), name), ':'), value...)
}

// oneFeature stands for the field of a column that is a feature.
const oneFeature = "feature"

var (
	truths = map[string]string{"true": "true", "yes": "true", "y": "true", "t": "true", "1": "true", "false": "false", "no": "false", "n": "false", "f": "false", "0": "false"}
	// rounded is how a spreadsheet saves a long number that it has cut to a few digits.
	rounded = regexp.MustCompile(`^\d[.,]\d{1,5}E\+\d\d$`)
)

// convert returns a cell as the JSON that its field takes. An attribute stays
// the text that it is: to guess at its type would cost "007" its zeros.
func (f *file) convert(field string, c cell) (_ []byte, err error) {
	text := c.value
	if !c.text && (field != "time" || text[0] != '"' || json.Unmarshal([]byte(text), &text) != nil || text == "") {
		return []byte(c.value), nil
	}
	switch v := jsontext.Value(text); {
	case field == "":
	case field == oneFeature:
		if truth := strings.ToLower(text); truth == "true" || truth == "false" {
			return []byte(truth), nil
		}
		text, err = f.number(text)
	case rounded.MatchString(text):
		err = errors.New(text + " has been rounded by a spreadsheet; save the column as text")
	case field == "time":
		text, err = f.time(text, c.text)
	case (field == "deleted" || field == "hidden") && truths[strings.ToLower(text)] != "":
		return []byte(truths[strings.ToLower(text)]), nil
	case (field == "about" || field == "countries" || field == "attrs" || field == "values") && (v.Kind() == '[' || v.Kind() == '{') && v.IsValid():
		return v, nil
	case field == "countries":
		return validate.Marshal(strings.FieldsFunc(text, func(r rune) bool { return delimiters[r] != "" }))
	}
	return entry.AppendQuoted(nil, text), err
}
