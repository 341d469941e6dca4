package expr

import (
	"math"
	"strconv"
	"strings"
	"unicode/utf8"

	"cel.dev/cel-go/common/operators"
	"github.com/go-json-experiment/json/jsontext"
)

// unaries and binaries are the strict operations: they are only given values that are known.
var unaries = map[string]func(*Evaluator, value) value{
	operators.LogicalNot: not,
	operators.Negate:     negate,
	"size":               (*Evaluator).size,
	"lowerAscii":         (*Evaluator).lower,
	"double":             toDouble,
	"int":                toInt,
	"string":             (*Evaluator).print,
	"dyn":                func(_ *Evaluator, v value) value { return v },
}

var binaries = map[string]func(e *Evaluator, a, b value) value{
	operators.Equals:        (*Evaluator).equal,
	operators.NotEquals:     (*Evaluator).notEqual,
	operators.Less:          ordering(-1, -1),
	operators.LessEquals:    ordering(-1, 0),
	operators.GreaterEquals: ordering(0, 1),
	operators.Greater:       ordering(1, 1),
	operators.In:            (*Evaluator).in,
	operators.Index:         (*Evaluator).index,
	operators.Add:           (*Evaluator).add,
	operators.Subtract:      subtract,
	operators.Multiply:      func(_ *Evaluator, a, b value) value { return onDoubles(a, b, a.float()*b.float()) },
	operators.Divide:        func(_ *Evaluator, a, b value) value { return onDoubles(a, b, a.float()/b.float()) },
	operators.Modulo:        remainder,
	"startsWith":            onTexts(strings.HasPrefix, comparisonSteps),
	"endsWith":              onTexts(strings.HasSuffix, comparisonSteps),
	"contains":              onTexts(strings.Contains, searchSteps),
}

// only returns v if ok, and else a failure.
func only(ok bool, v value) value {
	if !ok {
		return failedValue()
	}
	return v
}

// orUnsure returns v if ok, and else leaves the matter to cel-go.
func orUnsure(ok bool, v value) value {
	if !ok {
		return unsureValue()
	}
	return v
}

func not(_ *Evaluator, v value) value { return only(v.kind == boolean, boolValue(v.is(false))) }

func negate(_ *Evaluator, v value) value { return orUnsure(v.kind == double, doubleValue(-v.float())) }

// ordering makes the comparison that is true if the sign of a - b lies from least to most.
func ordering(least, most int64) func(*Evaluator, value, value) value {
	return func(e *Evaluator, a, b value) value {
		if a.isNaN() || b.isNaN() {
			return orUnsure(a.numeric() && b.numeric(), boolValue(false))
		}
		e.steps += comparisonSteps(len(a.text), len(b.text))
		sign := compare(a, b)
		return only(sign.known(), boolValue(least <= sign.bits && sign.bits <= most))
	}
}

func comparisonSteps(a, b int) int { return min(a, b) / stepBytes }

func (e *Evaluator) equal(a, b value) value {
	e.steps += comparisonSteps(len(a.text), len(b.text))
	return equal(a, b)
}

func (e *Evaluator) notEqual(a, b value) value {
	same := e.equal(a, b)
	return orUnsure(same.known(), boolValue(same.is(false)))
}

// onTexts takes a test, and its steps for texts of given lengths.
func onTexts(test func(a, b string) bool, steps func(a, b int) int) func(*Evaluator, value, value) value {
	return func(e *Evaluator, a, b value) value {
		if a.kind != text || b.kind != text {
			return failedValue()
		}
		if !e.afford(steps(len(a.text), len(b.text))) {
			return failedValue()
		}
		return boolValue(test(a.text, b.text))
	}
}

// onDoubles returns the result of arithmetic on a and b as doubles, if that is what they are taken as.
func onDoubles(a, b value, result float64) value {
	return orUnsure(meetAsDoubles(a, b), doubleValue(result))
}

// remainder covers the whole numbers that are exact. Its result is of the kind of a.
func remainder(_ *Evaluator, a, b value) value {
	if !a.numeric() || !b.numeric() || !isExactWhole(b.float()) || b.float() < 1 {
		return unsureValue()
	}
	if a.kind == integer {
		return value{kind: integer, bits: a.bits % int64(b.float())}
	}
	if !isExactWhole(a.float()) {
		return unsureValue()
	}
	return doubleValue(math.Copysign(float64(int64(a.float())%int64(b.float())), a.float()))
}

// farFromOverflow is a size below which a result surely fits in an int64, even if it was estimated with doubles.
const farFromOverflow = 1 << 62

func (e *Evaluator) add(a, b value) value {
	if a.kind == text && b.kind == text {
		if !e.afford((len(a.text) + len(b.text)) / stepBytes) {
			return failedValue()
		}
		start := len(e.scratch)
		e.scratch = append(e.scratch, a.text...)
		e.scratch = append(e.scratch, b.text...)
		return e.scratchSince(start)
	}
	if areExactIntegers(a, b) || isTimeAndDuration(a, b) {
		sum := value{kind: a.kind, bits: a.bits + b.bits}
		return orUnsure(math.Abs(a.float()+b.float()) < farFromOverflow, sum)
	}
	return onDoubles(a, b, a.float()+b.float())
}

// areExactIntegers leaves out long numbers, which may be from the data and so count as doubles.
func areExactIntegers(a, b value) bool {
	return a.kind == integer && b.kind == integer && a.exact() && b.exact()
}

// isTimeAndDuration reports whether a is a timestamp or a duration, and b a duration to move it by.
func isTimeAndDuration(a, b value) bool {
	return (a.kind == instant || a.kind == duration) && b.kind == duration
}

func subtract(_ *Evaluator, a, b value) value {
	difference := value{kind: a.kind, bits: a.bits - b.bits}
	switch {
	case a.kind == instant && b.kind == instant:
		difference.kind = duration
	case areExactIntegers(a, b), isTimeAndDuration(a, b):
	default:
		return onDoubles(a, b, a.float()-b.float())
	}
	return orUnsure(math.Abs(a.float()-b.float()) < farFromOverflow, difference)
}

func (e *Evaluator) in(needle, haystack value) value {
	if haystack.scalar() || !needle.scalar() {
		return unsureValue()
	}
	w := walk(haystack)
	for item, ok := e.next(&w); ok; item, ok = e.next(&w) {
		if equal(needle, item).is(true) {
			return boolValue(true)
		}
	}
	return boolValue(false)
}

func (e *Evaluator) index(container, key value) value {
	switch {
	case container.kind == jsonObject && key.kind == text:
		return e.fromJSON(e.member(container, key.text))
	case container.scalar() || container.kind == jsonObject || key.kind != integer:
		return unsureValue()
	}
	w := walk(container)
	for i := int64(0); ; i++ {
		item, ok := e.next(&w)
		if !ok {
			return failedValue()
		}
		if i == key.bits {
			return item
		}
	}
}

func (e *Evaluator) size(v value) value {
	if v.scalar() {
		e.payForScan(len(v.text))
		return only(v.kind == text, intValue(utf8.RuneCountInString(v.text)))
	}
	w := walk(v)
	items := 0
	for _, ok := e.next(&w); ok; _, ok = e.next(&w) {
		items++
	}
	return intValue(items)
}

func (e *Evaluator) lower(v value) value {
	if v.kind != text {
		return failedValue()
	}
	if !e.afford(len(v.text) / stepBytes) {
		return failedValue()
	}
	start := len(e.scratch)
	for _, c := range []byte(v.text) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		e.scratch = append(e.scratch, c)
	}
	return e.scratchSince(start)
}

// print is the function string.
func (e *Evaluator) print(v value) value {
	start := len(e.scratch)
	switch {
	case v.kind == text:
		return v
	case v.kind == integer:
		e.scratch = strconv.AppendInt(e.scratch, v.bits, 10)
	case v.kind == double && v.exact():
		e.scratch = jsontext.AppendFloat(e.scratch, v.float(), 64)
	default:
		return unsureValue()
	}
	e.steps += itemSteps
	return e.scratchSince(start)
}

func toDouble(e *Evaluator, v value) value {
	if !e.afford(len(v.text) / copyBytes) {
		return failedValue()
	}
	if v.kind == text {
		x, err := strconv.ParseFloat(v.text, 64)
		return only(err == nil, doubleValue(x))
	}
	return only(v.numeric(), doubleValue(v.float()))
}

func toInt(e *Evaluator, v value) value {
	if !e.afford(len(v.text) / copyBytes) {
		return failedValue()
	}
	if v.kind == text {
		n, err := strconv.ParseInt(v.text, 10, 64)
		return only(err == nil, value{kind: integer, bits: n})
	}
	if v.kind == double {
		return orUnsure(math.Abs(v.float()) < farFromOverflow, value{kind: integer, bits: int64(v.float())})
	}
	return orUnsure(v.kind == integer, v)
}
