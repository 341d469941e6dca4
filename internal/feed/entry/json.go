package entry

import (
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// AppendMembers appends the activity's fields as the members of a JSON object,
// without the braces, so that the caller can add members of its own.
func (f *Fields) AppendMembers(b []byte) []byte {
	b = AppendQuoted(append(b, `"id":`...), f.ID)
	b = AppendQuoted(append(b, `,"actor":`...), f.Actor)
	b = AppendQuoted(append(b, `,"verb":`...), f.Verb)
	b = append(b, `,"time":"`...)
	b = time.Unix(0, f.Time).UTC().AppendFormat(b, time.RFC3339Nano)
	b = append(b, '"')
	if f.Object != "" {
		b = AppendQuoted(append(b, `,"object":`...), f.Object)
	}
	b = appendList(b, `,"about":`, f.About)
	b = AppendQuoted(append(b, `,"visibility":`...), string(Visibilities[f.Visibility]))
	b = appendList(b, `,"countries":`, f.Countries)
	if f.Attrs != "" {
		b = append(b, `,"attrs":`...)
		b = append(b, f.Attrs...)
	}
	return b
}

// AppendJSON appends the features, of which there must be some, as a JSON object.
func (fs Features) AppendJSON(b []byte) []byte {
	separator := byte('{')
	for f := range fs.All() {
		b = append(b, separator)
		b = AppendQuoted(b, f.Name)
		b = append(b, ':')
		b = jsontext.AppendFloat(b, f.Value, 64)
		separator = ','
	}
	return append(b, '}')
}

func appendList(b []byte, name string, l List) []byte {
	if l.Empty() {
		return b
	}
	return AppendList(b, name, slices.Collect(l.All()))
}

// AppendList appends a member whose value is a list of strings, unless the list is empty. The name is appended as it
// is, so it must come with its quotes, its colon and any comma before it.
func AppendList(b []byte, name string, items []string) []byte {
	if len(items) == 0 {
		return b
	}
	b = append(b, name...)
	b = append(b, '[')
	for _, item := range items {
		b = AppendQuoted(b, item)
		b = append(b, ',')
	}
	return append(b[:len(b)-1], ']')
}

// AppendQuoted appends s as a JSON string.
func AppendQuoted(b []byte, s string) []byte {
	b, _ = jsontext.AppendQuote(b, s) // Its one error is for invalid UTF-8, which it replaces.
	return b
}
