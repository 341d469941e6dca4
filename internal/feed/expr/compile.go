package expr

import (
	"math"
	"slices"
	"strings"
	"unique"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A node is a compiled part of an expression.
type node func(*Evaluator) value

// A compiler turns one tree into closures. It counts in the program what they need in order to run.
type compiler struct {
	program  *Program
	patterns map[string]*pattern
	// loopVariables are those of the loops around the node at hand. An index here is one into the locals.
	loopVariables []string
	// uncovered is set once a construct has been met that only cel-go evaluates.
	uncovered bool
}

// program compiles a part of the expression.
func (c *checked) program(e ast.Expr) (*Program, error) {
	if err := c.checkBuckets(e); err != nil {
		return nil, err
	}
	fallback, err := c.plan(e, mixNumbers)
	if err != nil {
		return nil, err
	}
	program := &Program{source: c.source, fallback: fallback}
	closures := &compiler{program: program, patterns: c.patterns}
	root := closures.compile(e)
	if !closures.uncovered {
		program.root = root
	}
	return program, nil
}

// checkBuckets refuses lists that would otherwise fail on every activity, unseen.
func (c *checked) checkBuckets(root ast.Expr) error {
	for _, e := range ast.MatchDescendants(ast.NavigateExpr(c.tree, root), ast.FunctionMatcher(bucketsName)) {
		if _, _, ok := bucketLists(e); !ok {
			at := c.tree.SourceInfo().GetStartLocation(e.ID())
			const cause = "buckets takes a list of rising bounds and a list of one more value, both of plain numbers"
			return &Error{Line: at.Line(), Column: at.Column() + 1, Cause: cause}
		}
	}
	return nil
}

// giveUp leaves the whole program to cel-go. Its result stands in for a node, and is never run.
func (c *compiler) giveUp() node {
	c.uncovered = true
	return nil
}

func (c *compiler) compile(e ast.Expr) node {
	c.program.size++
	if v := constant(e); v.known() {
		return constantNode(v)
	}
	if operand, name, ok := field(e); ok {
		return c.field(e, operand, name)
	}
	switch e.Kind() {
	case ast.IdentKind:
		return c.variable(e.AsIdent())
	case ast.ListKind:
		return c.list(e)
	case ast.CallKind:
		return c.call(e)
	case ast.ComprehensionKind:
		return c.loop(e.AsComprehension())
	case ast.LiteralKind, ast.SelectKind, ast.MapKind, ast.StructKind, ast.UnspecifiedExprKind:
		return c.giveUp() // The literals and selections that are covered have been taken above.
	default:
		return c.giveUp()
	}
}

func (c *compiler) variable(name string) node {
	for i, local := range slices.Backward(c.loopVariables) {
		if local == name {
			return func(e *Evaluator) value { return e.locals[i] }
		}
	}
	if read := variables[name].read; read != nil {
		return read
	}
	return c.giveUp()
}

// isVariable reports whether e is the named variable, and not a loop's of the same name.
func (c *compiler) isVariable(e ast.Expr, name string) bool {
	return e.AsIdent() == name && !slices.Contains(c.loopVariables, name)
}

// list covers the lists that are written out as strings alone, or as numbers alone. It encodes them like the data's.
func (c *compiler) list(e ast.Expr) node {
	if texts, ok := literals[types.String, string](e); ok {
		return constantNode(listValue(entry.List(avrobin.AppendArray(nil, texts, avrobin.AppendString))))
	}
	if items, ok := numberLiterals(e); ok {
		return constantNode(value{kind: jsonList, text: "[" + strings.Join(items, ",") + "]"})
	}
	return c.giveUp()
}

func constantNode(v value) node { return func(*Evaluator) value { return v } }

// field compiles e, which reads a field of operand or tests for it.
func (c *compiler) field(e, operand ast.Expr, name string) node {
	test := e.AsSelect().IsTestOnly()
	if read := c.feature(operand, name); read != nil {
		if test {
			return func(e *Evaluator) value { return boolValue(!math.IsNaN(read(e))) }
		}
		return func(e *Evaluator) value { return featureValue(read(e)) }
	}
	object := c.compile(operand)
	read := func(e *Evaluator) value {
		v := object(e)
		if !v.known() {
			return v
		}
		if !e.afford(0) {
			return failedValue()
		}
		switch {
		case v.kind != jsonObject && test:
			return unsureValue()
		case v.kind != jsonObject:
			return failedValue()
		case test:
			return boolValue(e.member(v, name) != "")
		default:
			return e.fromJSON(e.member(v, name))
		}
	}
	if c.inViewer(e) {
		recall := c.remember(read)
		return func(e *Evaluator) value { return recall(e).value }
	}
	return read
}

// feature returns the reader of a feature, or nil if operand is not a map of features.
func (c *compiler) feature(operand ast.Expr, name string) func(*Evaluator) float64 {
	handle := unique.Make(name)
	switch {
	case c.isVariable(operand, "features"):
		return func(e *Evaluator) float64 {
			if column := e.subject.Blob.Column(handle); column != nil {
				return column[e.subject.Row]
			}
			return math.NaN()
		}
	case c.isVariable(operand, "entity_features"):
		return func(e *Evaluator) float64 { return e.subject.Origin.Features.Feature(handle) }
	default:
		return nil
	}
}

// inViewer reports whether e is a path into the viewer.
func (c *compiler) inViewer(e ast.Expr) bool {
	operand, _, ok := field(e)
	return ok && (c.isVariable(operand, "viewer") || c.inViewer(operand))
}

// remember makes a node that is the same for a whole request run once.
func (c *compiler) remember(read node) func(*Evaluator) *memo {
	i := c.program.memos
	c.program.memos++
	return func(e *Evaluator) *memo {
		m := &e.memos[i]
		if !m.set {
			m.value = read(e)
			m.set = e.afford(0) // A read that the limit has cut short says nothing of the next activity.
			if m.value.kind == text {
				m.value.text = strings.Clone(m.value.text) // It may be in the scratch space.
			}
		}
		return m
	}
}

// loop compiles what the macros exists, all and exists_one expand to. Each turn costs the nodes of the loop's body.
func (c *compiler) loop(loop ast.ComprehensionExpr) node {
	if loop.HasIterVar2() {
		return c.giveUp()
	}
	items := c.compile(loop.IterRange())
	initial := c.compile(loop.AccuInit())

	accumulatorAt := len(c.loopVariables)
	itemAt := accumulatorAt + 1
	c.loopVariables = append(c.loopVariables, loop.AccuVar(), loop.IterVar())
	c.program.locals = max(c.program.locals, len(c.loopVariables))
	sizeBefore := c.program.size
	condition := c.compile(loop.LoopCondition())
	step := c.compile(loop.LoopStep())
	result := c.compile(loop.Result())
	turnSteps := c.program.size - sizeBefore
	c.loopVariables = c.loopVariables[:accumulatorAt]

	return func(e *Evaluator) value {
		list := items(e)
		if list.scalar() {
			return unknown(list, unsureValue())
		}
		e.locals[accumulatorAt] = initial(e)
		w := walk(list)
		for e.steps <= maxCost && !condition(e).is(false) {
			item, ok := e.next(&w)
			if !ok {
				break
			}
			e.locals[itemAt] = item
			e.locals[accumulatorAt] = step(e)
			e.steps += turnSteps
		}
		return result(e)
	}
}
