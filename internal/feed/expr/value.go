package expr

import (
	"cmp"
	"math"
	"strings"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A value is a CEL value that owns no memory. It fits in registers.
type value struct {
	kind kind
	// bits has a boolean, a number or a time.
	bits int64
	// text has a string, or the encoding of a list or an object. It points into the activity, the viewer or the
	// evaluator's scratch space.
	text string
}

// A kind is the type of a value. The order of the kinds matters to the methods that tell them apart.
type kind uint8

const (
	// failed is CEL's error. A field that is missing gives it.
	failed kind = iota
	// unsure is a result that only cel-go's evaluator can tell.
	unsure
	null
	boolean
	integer
	unsigned // Only one that is too large for an integer.
	double
	instant  // Unix nanoseconds.
	duration // Nanoseconds.
	text
	nameList   // An [entry.List].
	jsonList   // Compact JSON.
	jsonObject // Compact JSON.
)

func failedValue() value { return value{kind: failed} }
func unsureValue() value { return value{kind: unsure} }

func boolValue(b bool) value {
	if b {
		return value{kind: boolean, bits: 1}
	}
	return value{kind: boolean}
}

func intValue(n int) value         { return value{kind: integer, bits: int64(n)} }
func doubleValue(x float64) value  { return value{kind: double, bits: int64(math.Float64bits(x))} }
func textValue(s string) value     { return value{kind: text, text: s} }
func listValue(l entry.List) value { return value{kind: nameList, text: string(l)} }

// featureValue takes NaN for a feature that is missing.
func featureValue(x float64) value {
	if math.IsNaN(x) {
		return failedValue()
	}
	return doubleValue(x)
}

// known reports whether v is a real value: it has not failed, and is not unsure.
func (v value) known() bool { return v.kind > unsure }

func (v value) is(b bool) bool { return v.kind == boolean && (v.bits != 0) == b }
func (v value) numeric() bool  { return integer <= v.kind && v.kind <= double }
func (v value) scalar() bool   { return v.kind < nameList }

// float returns a number, a duration or a boolean as a double.
func (v value) float() float64 {
	if v.kind == double {
		return math.Float64frombits(uint64(v.bits))
	}
	if v.kind == unsigned {
		return float64(uint64(v.bits))
	}
	return float64(v.bits)
}

// exact reports whether a number is too small to share its double with another whole number.
func (v value) exact() bool { return math.Abs(v.float()) < maxExact }

// uintValue returns an integer where that will do.
func uintValue(n uint64) value {
	if n > math.MaxInt64 {
		return value{kind: unsigned, bits: int64(n)}
	}
	return value{kind: integer, bits: int64(n)}
}

// unknown returns what a strict operation gives when an operand is not known.
func unknown(a, b value) value {
	if a.kind == failed || b.kind == failed {
		return failedValue()
	}
	return unsureValue()
}

// meetAsDoubles reports whether both are numbers, and one at least is a double. The other is then taken as one too.
func meetAsDoubles(a, b value) bool {
	return a.numeric() && b.numeric() && (a.kind == double || b.kind == double)
}

func equal(a, b value) value {
	switch {
	case !a.known() || !b.known():
		return unknown(a, b)
	case meetAsDoubles(a, b):
		return boolValue(a.float() == b.float())
	case !a.scalar() && !b.scalar():
		return unsureValue()
	default:
		return boolValue(a == b)
	}
}

func (v value) isNaN() bool { return v.kind == double && math.IsNaN(v.float()) }

// compare returns the sign of a - b, as an integer. Neither is NaN.
func compare(a, b value) value {
	switch {
	case !a.known() || !b.known():
		return unknown(a, b)
	case meetAsDoubles(a, b):
		return intValue(cmp.Compare(a.float(), b.float()))
	case a.numeric() && b.numeric() && a.kind != b.kind:
		return intValue(cmp.Compare(a.kind, b.kind)) // An unsigned lies above every integer.
	case a.kind != b.kind || a.kind == null || !a.scalar():
		return failedValue()
	case a.kind == text:
		return intValue(strings.Compare(a.text, b.text))
	default:
		return intValue(cmp.Compare(a.bits, b.bits))
	}
}
