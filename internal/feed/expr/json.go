package expr

import (
	"math"
	"strconv"
	"strings"
	"unsafe"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// The JSON that is read here has been validated and holds no white space, which
// is why a scanner this small will do.

// A walker yields the items of a list or the names of an object.
type walker struct {
	kind kind
	rest string // JSON, from the bracket or the comma before the next item.
	// names and left are the place in a [nameList].
	names avrobin.Reader
	left  int64
	// member is the JSON that goes with the name last yielded.
	member string
}

func walk(v value) walker {
	return walker{kind: v.kind, rest: v.text, names: avrobin.NewReader(v.text)}
}

// next returns the next item or name, and pays for it.
func (e *Evaluator) next(w *walker) (_ value, ok bool) {
	e.steps++
	if w.kind == nameList {
		if !w.names.More(&w.left) {
			return failedValue(), false
		}
		return textValue(w.names.Text()), true
	}
	if len(w.rest) <= len("[]") {
		return failedValue(), false
	}
	before := len(w.rest)
	item := cutJSON(&w.rest)
	if w.kind == jsonObject {
		w.member = cutJSON(&w.rest)
	}
	e.payForScan(before - len(w.rest))
	return e.fromJSON(item), true
}

// member returns the JSON of an object's member, or "" if it has none of that name.
func (e *Evaluator) member(object value, name string) string {
	w := walk(object)
	for key, ok := e.next(&w); ok; key, ok = e.next(&w) {
		if key.text == name {
			return w.member
		}
	}
	return ""
}

// cutJSON steps over a separator, and cuts off the value after it.
func cutJSON(rest *string) string {
	s := (*rest)[1:]
	end := 0
	for depth := 0; end < len(s); end++ {
		switch c := s[end]; {
		case c == '"':
			end = closingQuote(s, end)
		case c == '{' || c == '[':
			depth++
		case depth > 0 && (c == '}' || c == ']'):
			depth--
		case depth == 0 && (c == ',' || c == ':' || c == '}' || c == ']'):
			*rest = s[end:]
			return s[:end]
		}
	}
	*rest = ""
	return s
}

// closingQuote returns the index of the first quote after the opening one that no backslash escapes.
func closingQuote(s string, opening int) int {
	for i := opening; ; {
		n := strings.IndexByte(s[i+1:], '"')
		if n < 0 {
			return len(s)
		}
		i += 1 + n
		if backslashes := i - len(strings.TrimRight(s[:i], `\`)); backslashes%2 == 0 {
			return i
		}
	}
}

// fromJSON takes "" for a value that is missing.
func (e *Evaluator) fromJSON(s string) value {
	if s == "" {
		return failedValue()
	}
	switch s[0] {
	case '"':
		if strings.IndexByte(s, '\\') < 0 {
			return textValue(strings.Trim(s, `"`))
		}
		e.payForScan(len(s))
		start := len(e.scratch)
		e.scratch, _ = jsontext.AppendUnquote(e.scratch, unsafe.Slice(unsafe.StringData(s), len(s))) // It is valid.
		return e.scratchSince(start)
	case '{':
		return value{kind: jsonObject, text: s}
	case '[':
		return value{kind: jsonList, text: s}
	case 't', 'f':
		return boolValue(s[0] == 't')
	case 'n':
		return value{kind: null}
	default:
		e.steps += len(s) / copyBytes
		x, _ := strconv.ParseFloat(s, 64) // One out of range is infinite.
		if math.Abs(x) >= maxExact {
			return longNumber(s, x)
		}
		return doubleValue(x)
	}
}

// longNumber keeps every digit of a whole number of up to 64 bits. Any other is its nearest double.
func longNumber(s string, nearest float64) value {
	if math.Abs(nearest) > 1<<64 || strings.ContainsAny(s, ".eE") {
		return doubleValue(nearest)
	}
	if nearest > 0 {
		n, err := strconv.ParseUint(s, 10, 64)
		if err != nil {
			return doubleValue(nearest)
		}
		return uintValue(n)
	}
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil {
		return doubleValue(nearest)
	}
	return value{kind: integer, bits: n}
}

// scratchSince returns the text that has been added to the scratch space. It
// holds until the next activity, which writes over it.
func (e *Evaluator) scratchSince(start int) value {
	added := e.scratch[start:]
	return textValue(unsafe.String(unsafe.SliceData(added), len(added)))
}
