package expr

import (
	"math"
	"unique"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// A Number is a compiled expression that gives a number for each of many activities.
//
// Arithmetic and functions run a column at a time, in plain loops, so a call
// through a closure is paid once for a batch. Any other part, such as a
// condition, is a [Program] that runs for each activity.
type Number struct {
	root  column
	bound bound
	parts []*Program
	// whole is all of the expression, which is only run to learn why it fails.
	whole *Program
}

// A column fills out with a value for each activity of a batch, or NaN where there is none.
type column func(c *Calculator, b *Batch, out []float64)

// BatchSize keeps a batch's columns in the processor's first cache.
const BatchSize = 256

// A Batch is up to [BatchSize] activities.
type Batch struct {
	Runs []Run
	Len  int
}

// A Run is the rows of one blob from From up to To.
type Run struct {
	Origin   *Origin
	Blob     *entry.Blob
	From, To int
}

// Len returns the number of rows.
func (r Run) Len() int { return r.To - r.From }

// Subject returns the run's activity i, counted from From.
func (r Run) Subject(i int) Subject { return Subject{Origin: r.Origin, Blob: r.Blob, Row: r.From + i} }

// Add adds as much of a run as fits, and returns how many rows that is.
func (b *Batch) Add(r Run) int {
	r.To = min(r.To, r.From+BatchSize-b.Len)
	b.Runs, b.Len = append(b.Runs, r), b.Len+r.To-r.From
	return r.To - r.From
}

// Reset empties the batch.
func (b *Batch) Reset() {
	b.Runs = b.Runs[:0]
	b.Len = 0
}

// CompileNumber compiles an expression that gives a number. True is 1 and false is 0.
func CompileNumber(source string) (*Number, error) {
	c, err := check(activityEnv, source, "a number or a boolean", cel.DoubleType, cel.IntType, cel.BoolType)
	if err != nil {
		return nil, err
	}
	whole, err := c.program(c.tree.Expr())
	if err != nil {
		return nil, err
	}
	n := &Number{bound: compileBound(c.tree, c.tree.Expr()), whole: whole}
	n.root, err = n.compile(c, c.tree.Expr(), func(v value) bool { return v.numeric() || v.kind == boolean })
	return n, err
}

// compile takes a test of the values that whatever stands above e has a use for.
func (n *Number) compile(c *checked, e ast.Expr, usable func(value) bool) (column, error) {
	if v := constant(e); usable(v) {
		return fill(func(*Run) float64 { return v.float() }), nil
	}
	if leaf := leafColumn(e); leaf != nil {
		return leaf, nil
	}
	apply, args := kernelOf(c.tree, e)
	if apply == nil {
		return n.part(c, e, usable)
	}
	wanted := value.numeric
	if name := e.AsCall().FunctionName(); name == "hours" || c.tree.GetType(args[0].ID()).Kind() == types.DurationKind ||
		c.tree.GetType(args[len(args)-1].ID()).Kind() == types.DurationKind {
		wanted = func(v value) bool { return v.kind == duration }
	}
	columns := make([]column, len(args))
	for i, arg := range args {
		var err error
		columns[i], err = n.compile(c, arg, wanted)
		if err != nil {
			return nil, err
		}
	}
	return func(c *Calculator, b *Batch, out []float64) {
		x := [3][]float64{out}
		depth := c.depth
		for i, fill := range columns {
			if i > 0 {
				x[i] = c.borrow(b.Len)
			}
			fill(c, b, x[i])
		}
		apply(x[0], x[1], x[2])
		c.depth = depth
	}, nil
}

// kernelOf returns the operation that e is, if it is one on columns.
func kernelOf(tree *ast.AST, e ast.Expr) (kernel, []ast.Expr) {
	name := e.AsCall().FunctionName()
	args := e.AsCall().Args()
	switch f, ours := functions[name]; {
	case tree.GetType(e.ID()).Kind() != types.DoubleKind:
		return nil, nil
	case ours:
		return f.apply, args
	case name == bucketsName:
		bounds, values, _ := bucketLists(e)
		return func(x, _, _ []float64) { each(x, func(x float64) float64 { return bucket(x, bounds, values) }) }, args[:1]
	case name == operators.Negate:
		return func(x, _, _ []float64) { each(x, func(x float64) float64 { return -x }) }, args
	default:
		return arithmetic[name], args
	}
}

// leafColumn returns the reader of e, if it is a number that needs no decoding.
func leafColumn(e ast.Expr) column {
	operand, name, isField := field(e)
	switch handle := unique.Make(name); {
	case e.AsIdent() == "age":
		return ages
	case e.AsIdent() == "affinity":
		return fill(func(r *Run) float64 { return r.Origin.Affinity })
	case !isField || e.AsSelect().IsTestOnly():
		return nil
	case operand.AsIdent() == "entity_features":
		return fill(func(r *Run) float64 { return r.Origin.Features.Feature(handle) })
	case operand.AsIdent() == "features":
		return func(_ *Calculator, b *Batch, out []float64) {
			for _, r := range b.Runs {
				if values := r.Blob.Column(handle); values != nil {
					copy(out, values[r.From:r.To])
				} else {
					each(out[:r.To-r.From], func(float64) float64 { return math.NaN() })
				}
				out = out[r.To-r.From:]
			}
		}
	default:
		return nil
	}
}

func ages(c *Calculator, b *Batch, out []float64) {
	for _, r := range b.Runs {
		for i, row := range r.Blob.Rows()[r.From:r.To] {
			out[i] = float64(age(c.scope.Now, row.Time))
		}
		out = out[r.To-r.From:]
	}
}

// fill makes a column that has one value for a whole run.
func fill(of func(*Run) float64) column {
	return func(_ *Calculator, b *Batch, out []float64) {
		for i := range b.Runs {
			r := &b.Runs[i]
			x := of(r)
			each(out[:r.To-r.From], func(float64) float64 { return x })
			out = out[r.To-r.From:]
		}
	}
}

func (n *Number) part(c *checked, e ast.Expr, usable func(value) bool) (column, error) {
	program, err := c.program(e)
	index := len(n.parts)
	n.parts = append(n.parts, program)
	return func(c *Calculator, b *Batch, out []float64) {
		for _, r := range b.Runs {
			for row := r.From; row < r.To; row, out = row+1, out[1:] {
				out[0] = math.NaN()
				if c.abandoned {
					continue
				}
				part := c.parts[index]
				before := part.spent
				if v := part.evaluate(Subject{r.Origin, r.Blob, row}); usable(v) {
					out[0] = v.float()
				}
				if part.spent/glanceSteps != before/glanceSteps && c.scope.Ended != nil {
					c.abandoned = c.scope.Ended()
				}
			}
		}
	}, err
}

// glanceSteps is how often a calculator looks whether its request has ended. One batch can take seconds.
const glanceSteps = 1 << 14

// A Calculator runs a [Number] for one request, on one goroutine.
type Calculator struct {
	number *Number
	scope  Scope
	parts  []*Evaluator
	// spare holds columns for operands, of which the first depth are in use.
	spare   []*[BatchSize]float64
	depth   int
	corners [3][8]float64
	// abandoned is set once the request has ended.
	abandoned bool
}

// Bind returns a calculator for one request.
func (n *Number) Bind(scope Scope) *Calculator {
	c := &Calculator{number: n, scope: scope}
	for _, part := range n.parts {
		c.parts = append(c.parts, part.Bind(scope))
	}
	return c
}

// Calculate fills out with the number for each activity of a batch, or NaN where the expression fails.
func (c *Calculator) Calculate(b *Batch, out []float64) { c.number.root(c, b, out[:b.Len]) }

// Cost returns the steps that have been taken for single activities. See [Evaluator.Cost].
func (c *Calculator) Cost() (steps int) {
	for _, part := range c.parts {
		steps += part.Cost()
	}
	return steps
}

func (c *Calculator) borrow(n int) []float64 {
	if c.depth == len(c.spare) {
		c.spare = append(c.spare, new([BatchSize]float64))
	}
	c.depth++
	return c.spare[c.depth-1][:n]
}
