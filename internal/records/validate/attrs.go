package validate

import (
	"bytes"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// attrs collects an activity's attributes: the members of its "attrs" object,
// and its fields that we don't know.
type attrs []attr

type attr struct {
	name  []byte
	value value
}

func (as *attrs) add(name []byte, v value) error {
	*as = append(*as, attr{name, v})
	return nil
}

// encode returns the attributes as a compact JSON object with sorted names, or
// nil if there are none. Equal attributes give equal bytes, and a string is
// escaped only where JSON requires it, which filters rely on.
func (as attrs) encode(field string) ([]byte, error) {
	if len(as) == 0 {
		return nil, nil
	}
	slices.SortFunc(as, func(a, b attr) int { return bytes.Compare(a.name, b.name) })
	size := 1
	for _, a := range as {
		size += len(a.name) + len(a.value) + len(`"":,`)
	}
	out := append(make([]byte, 0, size), '{')
	for i, a := range as {
		if i > 0 && bytes.Equal(a.name, as[i-1].name) {
			return nil, Refuse(field, "%s is given both as a field and in attrs", quote(string(a.name)))
		}
		if depth(a.value) > MaxDepth {
			return nil, Refuse(field, "%s is nested more than %d deep", quote(string(a.name)), MaxDepth)
		}
		var err error
		out, err = jsontext.AppendQuote(out, a.name)
		if err == nil {
			out, err = appendCompact(append(out, ':'), a.value)
		}
		if err != nil {
			return nil, syntaxError(field, err)
		}
		out = append(out, ',')
	}
	out[len(out)-1] = '}'
	return out, nil
}

func appendCompact(dst []byte, v value) ([]byte, error) {
	if kind := v.Kind(); kind != '{' && kind != '[' && bytes.IndexByte(v, '\\') < 0 {
		return append(dst, v...), nil
	}
	return jsontext.AppendFormat(dst, v)
}

// depth returns how deep the objects and arrays of v are nested.
func depth(v value) (deepest int) {
	if kind := v.Kind(); kind != '{' && kind != '[' {
		return 0
	}
	level := 0
	quoted := false
	for i := 0; i < len(v); i++ {
		switch c := v[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			level++
			deepest = max(deepest, level)
		case c == '}' || c == ']':
			level--
		}
	}
	return deepest
}
