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

// add never fails. It has the signature of a visitor of [eachField].
func (as *attrs) add(name []byte, v value) error {
	*as = append(*as, attr{name: name, value: v})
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
	size := len("{")
	for _, a := range as {
		size += len(a.name) + len(a.value) + len(`"":,`)
	}
	out := make([]byte, 0, size)
	out = append(out, '{')
	for i, a := range as {
		if i > 0 && bytes.Equal(a.name, as[i-1].name) {
			return nil, Refuse(field, "%s is given both as a field and in attrs", quote(string(a.name)))
		}
		if depth(a.value) > MaxDepth {
			return nil, Refuse(field, "%s is nested more than %d deep", quote(string(a.name)), MaxDepth)
		}
		var err error
		out, err = a.appendTo(out)
		if err != nil {
			return nil, syntaxError(field, err)
		}
		out = append(out, ',')
	}
	out[len(out)-1] = '}' // In place of the last comma.
	return out, nil
}

// appendTo appends the attribute as a member of a compact object.
func (a *attr) appendTo(dst []byte) ([]byte, error) {
	dst, err := jsontext.AppendQuote(dst, a.name)
	if err != nil {
		return nil, err
	}
	dst = append(dst, ':')
	isCompactAlready := !isContainer(a.value) && bytes.IndexByte(a.value, '\\') < 0
	if isCompactAlready {
		return append(dst, a.value...), nil
	}
	return jsontext.AppendFormat(dst, a.value)
}

func isContainer(v value) bool {
	kind := v.Kind()
	return kind == jsonObject || kind == jsonArray
}

// depth returns how deep the objects and arrays of v are nested.
func depth(v value) (deepest int) {
	if !isContainer(v) {
		return 0
	}
	level := 0
	inString := false
	for i := 0; i < len(v); i++ {
		switch c := v[i]; {
		case c == '\\':
			i++ // What is escaped is neither a quote nor a bracket.
		case c == '"':
			inString = !inString
		case inString:
		case c == '{' || c == '[':
			level++
			deepest = max(deepest, level)
		case c == '}' || c == ']':
			level--
		}
	}
	return deepest
}
