package expr

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"github.com/go-json-experiment/json/jsontext"
)

// unaries and binaries are the strict operations: they are only given values that are known.
var unaries = map[string]func(*Evaluator, value) value{
	operators.LogicalNot: func(_ *Evaluator, v value) value { return only(v.kind == boolean, boolValue(v.is(false))) },
	operators.Negate:     func(_ *Evaluator, v value) value { return orUnsure(v.kind == double, doubleValue(-v.float())) },
	"size":               (*Evaluator).size,
	"lowerAscii":         (*Evaluator).lower,
	"double":             toDouble,
	"int":                toInt,
	"string":             (*Evaluator).print,
	"dyn":                func(_ *Evaluator, v value) value { return v },
}

var binaries = map[string]func(e *Evaluator, a, b value) value{
	operators.Equals: (*Evaluator).equal,
	operators.NotEquals: func(e *Evaluator, a, b value) value {
		v := e.equal(a, b)
		return orUnsure(v.known(), boolValue(v.is(false)))
	},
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

func (c *compiler) call(e ast.Expr) node {
	name := e.AsCall().FunctionName()
	args := operands(e)
	nodes := make([]node, len(args))
	for i, arg := range args {
		nodes[i] = c.compile(arg)
	}
	f, ours := functions[name]
	switch {
	case ours:
		return callFunction(f, nodes)
	case name == bucketsName:
		bounds, values, _ := bucketLists(e)
		return unary(nodes[0], func(_ *Evaluator, v value) value {
			return only(v.numeric(), doubleValue(bucket(v.float(), bounds, values)))
		})
	case name == operators.LogicalAnd || name == operators.LogicalOr:
		return logical(name == operators.LogicalOr, nodes[0], nodes[1])
	case name == operators.NotStrictlyFalse:
		return func(e *Evaluator) value { return boolValue(!nodes[0](e).is(false)) }
	case name == operators.Conditional:
		return conditional(c.compile(e.AsCall().Args()[0]), nodes[0], nodes[1])
	case name == "matches":
		return c.matches(nodes[0], args[1])
	case name == operators.In && (args[1].Kind() == ast.ListKind || c.inViewer(args[1])):
		return inFixed(nodes[0], c.remember(nodes[1]))
	case len(nodes) == 1 && unaries[name] != nil:
		return unary(nodes[0], unaries[name])
	case len(nodes) == 2 && binaries[name] != nil:
		return binary(nodes[0], nodes[1], binaries[name])
	default:
		return c.giveUp()
	}
}

func unary(operand node, apply func(*Evaluator, value) value) node {
	return func(e *Evaluator) value {
		v := operand(e)
		if !v.known() {
			return v
		}
		if e.steps > maxCost {
			return value{}
		}
		return apply(e, v)
	}
}

func binary(left, right node, apply func(e *Evaluator, a, b value) value) node {
	return func(e *Evaluator) value {
		a := left(e)
		b := right(e)
		if !a.known() || !b.known() {
			return unknown(a, b)
		}
		if e.steps > maxCost {
			return value{}
		}
		return apply(e, a, b)
	}
}

// only returns v if ok, and else a failure.
func only(ok bool, v value) value {
	if !ok {
		return value{}
	}
	return v
}

// orUnsure returns v if ok, and else leaves the matter to cel-go.
func orUnsure(ok bool, v value) value {
	if !ok {
		return value{kind: unsure}
	}
	return v
}

// logical makes && or ||. The operand that decides does so even if the other has failed.
func logical(decides bool, left, right node) node {
	return func(e *Evaluator) value {
		a := left(e)
		if a.is(decides) {
			return a
		}
		b := right(e)
		if b.is(decides) || a.kind == boolean && b.kind == boolean {
			return b
		}
		return only(a.kind == unsure || b.kind == unsure, value{kind: unsure})
	}
}

func conditional(condition, yes, no node) node {
	return unary(condition, func(e *Evaluator, v value) value {
		switch {
		case v.is(true):
			return yes(e)
		case v.is(false):
			return no(e)
		default:
			return value{}
		}
	})
}

func callFunction(f function, args []node) node {
	return func(e *Evaluator) value {
		var x [3]float64
		var first kind
		for i, arg := range args {
			v := arg(e)
			if !v.known() {
				return v
			}
			if v.numeric() {
				v = doubleValue(v.float())
			}
			if i == 0 {
				first = v.kind
			}
			takes := v.kind == double && f.takes[0] == types.DoubleType || v.kind == duration && f.takes[len(f.takes)-1] == types.DurationType
			if !takes || v.kind != first {
				return value{}
			}
			x[i] = v.float()
		}
		e.operands = x // On the stack they would escape to the heap.
		f.apply(e.operands[0:1], e.operands[1:2], e.operands[2:3])
		return doubleValue(e.operands[0])
	}
}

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

// onTexts takes a test, and its steps for texts of given lengths.
func onTexts(test func(a, b string) bool, steps func(a, b int) int) func(*Evaluator, value, value) value {
	return func(e *Evaluator, a, b value) value {
		if a.kind != text || b.kind != text || !e.afford(steps(len(a.text), len(b.text))) {
			return value{}
		}
		return boolValue(test(a.text, b.text))
	}
}

// onDoubles takes a whole number that meets a double as one.
func onDoubles(a, b value, result float64) value {
	return orUnsure(a.kind == double && b.numeric() || b.kind == double && a.numeric(), doubleValue(result))
}

// remainder covers the whole numbers that are exact. Its result is of the kind of a.
func remainder(_ *Evaluator, a, b value) value {
	if !a.numeric() || !b.numeric() || !isExactWhole(b.float()) || b.float() < 1 {
		return value{kind: unsure}
	}
	if a.kind == integer {
		return value{kind: integer, bits: a.bits % int64(b.float())}
	}
	if !isExactWhole(a.float()) {
		return value{kind: unsure}
	}
	return doubleValue(math.Copysign(float64(int64(a.float())%int64(b.float())), a.float()))
}

func (c *compiler) matches(subject node, argument ast.Expr) node {
	source, ok := argument.AsLiteral().(types.String)
	if !ok {
		return c.giveUp()
	}
	p := c.patterns[string(source)]
	return unary(subject, func(e *Evaluator, v value) value {
		if v.kind != text {
			return value{}
		}
		return boolValue(p.match(&e.meter, v.text))
	})
}

func (e *Evaluator) add(a, b value) value {
	if a.kind == text && b.kind == text {
		if !e.afford((len(a.text) + len(b.text)) / stepBytes) {
			return value{}
		}
		start := len(e.scratch)
		e.scratch = append(append(e.scratch, a.text...), b.text...)
		return e.scratchSince(start)
	}
	if areExactIntegers(a, b) || (a.kind == instant || a.kind == duration) && b.kind == duration {
		return orUnsure(math.Abs(a.float()+b.float()) < 1<<62, value{kind: a.kind, bits: a.bits + b.bits})
	}
	return onDoubles(a, b, a.float()+b.float())
}

// areExactIntegers leaves out long numbers, which may be from the data and so count as doubles.
func areExactIntegers(a, b value) bool {
	return a.kind == integer && b.kind == integer && a.exact() && b.exact()
}

func subtract(_ *Evaluator, a, b value) value {
	difference := value{kind: a.kind, bits: a.bits - b.bits}
	switch {
	case a.kind == instant && b.kind == instant:
		difference.kind = duration
	case areExactIntegers(a, b), (a.kind == instant || a.kind == duration) && b.kind == duration:
	default:
		return onDoubles(a, b, a.float()-b.float())
	}
	return orUnsure(math.Abs(a.float()-b.float()) < 1<<62, difference)
}

func (e *Evaluator) in(needle, haystack value) value {
	if haystack.scalar() || !needle.scalar() {
		return value{kind: unsure}
	}
	for w := walk(haystack); ; {
		if item, ok := e.next(&w); !ok || equal(needle, item).is(true) {
			return boolValue(ok)
		}
	}
}

// inFixed makes the operator in for a list that is the same for a whole request, and may be long.
func inFixed(needle node, haystack func(*Evaluator) *memo) node {
	return func(e *Evaluator) value {
		v := needle(e)
		list := haystack(e)
		if !v.known() || !list.known() {
			return unknown(v, list.value)
		}
		if !e.afford(len(v.text) / stepBytes) {
			return value{}
		}
		if v.kind != text || list.scalar() {
			return e.in(v, list.value)
		}
		if list.texts == nil {
			list.texts = []string{}
			w := walk(list.value)
			for item, ok := e.next(&w); ok; item, ok = e.next(&w) {
				if item.kind == text {
					list.texts = append(list.texts, strings.Clone(item.text))
				}
			}
			slices.Sort(list.texts)
		}
		_, found := slices.BinarySearch(list.texts, v.text)
		return boolValue(found)
	}
}

func (e *Evaluator) index(container, key value) value {
	switch {
	case container.kind == jsonObject && key.kind == text:
		return e.fromJSON(e.member(container, key.text))
	case container.scalar() || container.kind == jsonObject || key.kind != integer:
		return value{kind: unsure}
	}
	for w, i := walk(container), int64(0); ; i++ {
		if item, ok := e.next(&w); !ok || i == key.bits {
			return item
		}
	}
}

func (e *Evaluator) size(v value) value {
	if v.scalar() {
		e.read(len(v.text))
		return only(v.kind == text, intValue(utf8.RuneCountInString(v.text)))
	}
	for w, n := walk(v), 0; ; n++ {
		if _, ok := e.next(&w); !ok {
			return intValue(n)
		}
	}
}

func (e *Evaluator) lower(v value) value {
	if v.kind != text || !e.afford(len(v.text)/stepBytes) {
		return value{}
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
		return value{kind: unsure}
	}
	e.steps += itemSteps
	return e.scratchSince(start)
}

func toDouble(e *Evaluator, v value) value {
	if !e.afford(len(v.text) / copyBytes) {
		return value{}
	}
	if v.kind == text {
		x, err := strconv.ParseFloat(v.text, 64)
		return only(err == nil, doubleValue(x))
	}
	return only(v.numeric(), doubleValue(v.float()))
}

func toInt(e *Evaluator, v value) value {
	if !e.afford(len(v.text) / copyBytes) {
		return value{}
	}
	switch v.kind {
	case text:
		n, err := strconv.ParseInt(v.text, 10, 64)
		return only(err == nil, value{kind: integer, bits: n})
	case double:
		return orUnsure(math.Abs(v.float()) < 1<<62, value{kind: integer, bits: int64(v.float())})
	default:
		return orUnsure(v.kind == integer, v)
	}
}
