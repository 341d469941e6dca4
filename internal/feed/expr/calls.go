package expr

import (
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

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

// unary and binary make the node of a strict operation.
func unary(operand node, apply func(*Evaluator, value) value) node {
	return func(e *Evaluator) value {
		v := operand(e)
		if !v.known() {
			return v
		}
		if e.steps > maxCost {
			return failedValue()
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
			return failedValue()
		}
		return apply(e, a, b)
	}
}

// logical makes || if true decides, and && if false does. An operand decides even if the other has failed.
func logical(decides bool, left, right node) node {
	return func(e *Evaluator) value {
		a := left(e)
		if a.is(decides) {
			return a
		}
		b := right(e)
		if b.is(decides) || (a.kind == boolean && b.kind == boolean) {
			return b
		}
		return only(a.kind == unsure || b.kind == unsure, unsureValue())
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
			return failedValue()
		}
	})
}

// callFunction runs one of our kernels on columns of one number each.
func callFunction(f function, args []node) node {
	return func(e *Evaluator) value {
		var x [maxOperands]float64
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
			if !f.accepts(v.kind) || v.kind != first {
				return failedValue()
			}
			x[i] = v.float()
		}
		e.operands = x // Not before, since an argument may call a function too.
		f.apply(e.operands[0:1], e.operands[1:2], e.operands[2:3])
		return doubleValue(e.operands[0])
	}
}

// matches covers the patterns that are written out.
func (c *compiler) matches(subject node, argument ast.Expr) node {
	source, ok := argument.AsLiteral().(types.String)
	if !ok {
		return c.giveUp()
	}
	p := c.patterns[string(source)]
	return unary(subject, func(e *Evaluator, v value) value {
		if v.kind != text {
			return failedValue()
		}
		return boolValue(p.match(&e.meter, v.text))
	})
}

// inFixed makes the operator in for a list that is the same for a whole request, and may be long.
func inFixed(needle node, haystack func(*Evaluator) *memo) node {
	return func(e *Evaluator) value {
		v := needle(e)
		list := haystack(e)
		if !v.known() || !list.value.known() {
			return unknown(v, list.value)
		}
		if !e.afford(len(v.text) / stepBytes) {
			return failedValue()
		}
		if v.kind != text || list.value.scalar() {
			return e.in(v, list.value)
		}
		if list.texts == nil {
			list.texts = e.sortedTexts(list.value)
		}
		_, found := slices.BinarySearch(list.texts, v.text)
		return boolValue(found)
	}
}

// sortedTexts returns copies of the strings of a list, or of the names of an object. The result is never nil.
func (e *Evaluator) sortedTexts(list value) []string {
	texts := []string{}
	w := walk(list)
	for item, ok := e.next(&w); ok; item, ok = e.next(&w) {
		if item.kind == text {
			texts = append(texts, strings.Clone(item.text))
		}
	}
	slices.Sort(texts)
	return texts
}
