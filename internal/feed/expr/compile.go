package expr

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"unique"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A node is a compiled part of an expression.
type node func(*Evaluator) value

type compiler struct {
	*Program
	patterns map[string]*pattern
	// bound names the variables of the loops around the node at hand. An index here is one into the locals.
	bound []string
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
	k := &compiler{Program: &Program{source: c.source, fallback: fallback}, patterns: c.patterns}
	if root := k.compile(e); !k.uncovered {
		k.root = root
	}
	return k.Program, nil
}

// checkBuckets refuses lists that would otherwise fail on every activity, unseen.
func (c *checked) checkBuckets(root ast.Expr) error {
	for _, e := range ast.MatchDescendants(ast.NavigateExpr(c.tree, root), ast.FunctionMatcher(bucketsName)) {
		if _, _, ok := bucketLists(e); !ok {
			at := c.tree.SourceInfo().GetStartLocation(e.ID())
			return &Error{at.Line(), at.Column() + 1, "buckets takes a list of rising bounds and a list of one more value, both of plain numbers"}
		}
	}
	return nil
}

func bucketLists(call ast.Expr) (bounds, values []float64, ok bool) {
	bounds, plainBounds := literals[types.Double, float64](call.AsCall().Args()[1])
	values, plainValues := literals[types.Double, float64](call.AsCall().Args()[2])
	return bounds, values, plainBounds && plainValues && len(values) == len(bounds)+1 && slices.IsSorted(bounds)
}

// literals returns the items of a list that is written out as literals of one type.
func literals[Literal, T any](e ast.Expr) (list []T, ok bool) {
	for _, item := range e.AsList().Elements() {
		if _, ok := item.AsLiteral().(Literal); !ok {
			return nil, false
		}
		list = append(list, item.AsLiteral().Value().(T))
	}
	return list, e.Kind() == ast.ListKind
}

// constant returns the value of a literal, a time or a duration that is written out, or a failure.
func constant(e ast.Expr) value {
	name := e.AsCall().FunctionName()
	args := e.AsCall().Args()
	switch {
	case e.Kind() == ast.LiteralKind:
		return fromCEL(e.AsLiteral())
	case len(args) != 1 || args[0].Kind() != ast.LiteralKind:
		return value{}
	case name == overloads.TypeConvertDyn:
		return fromCEL(args[0].AsLiteral())
	case name == "duration":
		return fromCEL(args[0].AsLiteral().ConvertToType(types.DurationType))
	case name == "timestamp":
		return fromCEL(args[0].AsLiteral().ConvertToType(types.TimestampType))
	default:
		return value{}
	}
}

func (c *compiler) giveUp() node {
	c.uncovered = true
	return nil
}

func (c *compiler) compile(e ast.Expr) node {
	c.size++
	if v := constant(e); v.known() {
		return func(*Evaluator) value { return v }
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
	default:
		return c.giveUp()
	}
}

func (c *compiler) variable(name string) node {
	for i, bound := range slices.Backward(c.bound) {
		if bound == name {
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
	return e.AsIdent() == name && !slices.Contains(c.bound, name)
}

func (c *compiler) list(e ast.Expr) node {
	var v value
	if texts, ok := literals[types.String, string](e); ok {
		v = listValue(entry.List(avrobin.AppendArray(nil, texts, avrobin.AppendString)))
	} else if items, ok := numberLiterals(e); ok {
		v = value{kind: jsonList, text: "[" + strings.Join(items, ",") + "]"}
	} else {
		return c.giveUp()
	}
	return func(*Evaluator) value { return v }
}

// numberLiterals returns the items of a list as JSON, if all are numbers that would be read back as they are.
func numberLiterals(e ast.Expr) (items []string, ok bool) {
	for _, item := range e.AsList().Elements() {
		switch v := constant(item); {
		case v.kind == double:
			items = append(items, strconv.FormatFloat(v.float(), 'g', -1, 64))
		case v.kind == integer && !v.exact():
			items = append(items, strconv.FormatInt(v.bits, 10))
		default:
			return nil, false
		}
	}
	return items, true
}

// field takes apart operand.name, has(operand.name) and operand["name"].
func field(e ast.Expr) (operand ast.Expr, name string, ok bool) {
	if e.Kind() == ast.SelectKind {
		return e.AsSelect().Operand(), e.AsSelect().FieldName(), true
	}
	if call := e.AsCall(); call.FunctionName() == operators.Index {
		name, ok := call.Args()[1].AsLiteral().(types.String)
		return call.Args()[0], string(name), ok
	}
	return nil, "", false
}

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
		switch v := object(e); {
		case !v.known():
			return v
		case !e.afford(0):
			return value{}
		case v.kind != jsonObject && test:
			return value{kind: unsure}
		case v.kind != jsonObject:
			return value{}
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
	i := c.memos
	c.memos++
	return func(e *Evaluator) *memo {
		m := &e.memos[i]
		if !m.set {
			m.value = read(e)
			m.set = e.afford(0) // A read that the limit has cut short says nothing of the next activity.
			if m.kind == text {
				m.text = strings.Clone(m.text)
			}
		}
		return m
	}
}

// loop compiles what the macros exists, all and exists_one expand to.
func (c *compiler) loop(l ast.ComprehensionExpr) node {
	if l.HasIterVar2() {
		return c.giveUp()
	}
	items := c.compile(l.IterRange())
	initial := c.compile(l.AccuInit())
	outcome := len(c.bound)
	before := c.size
	c.bound = append(c.bound, l.AccuVar(), l.IterVar())
	c.locals = max(c.locals, len(c.bound))
	goOn := c.compile(l.LoopCondition())
	step := c.compile(l.LoopStep())
	result := c.compile(l.Result())
	c.bound = c.bound[:outcome]
	size := c.size - before
	return func(e *Evaluator) value {
		list := items(e)
		if list.scalar() {
			return unknown(list, value{kind: unsure})
		}
		e.locals[outcome] = initial(e)
		for w := walk(list); e.steps <= maxCost && !goOn(e).is(false); e.steps += size {
			item, ok := e.next(&w)
			if !ok {
				break
			}
			e.locals[outcome+1] = item
			e.locals[outcome] = step(e)
		}
		return result(e)
	}
}
