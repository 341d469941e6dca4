package expr

import (
	"math"
	"unique"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
)

// A Number is a compiled expression that gives a number for each of many activities.
//
// Arithmetic and functions run a column at a time, in plain loops, so a call
// through a closure is paid once for a batch. Any other part, such as a
// condition, is a [Program] that runs for each activity. Any number of goroutines may use a Number.
type Number struct {
	root  column
	bound bound
	// parts are those that are not arithmetic.
	parts []*Program
	// whole is all of the expression, which is only run to learn why it fails.
	whole *Program
}

// A column fills out with a value for each activity of a batch, or NaN where there is none.
type column func(c *Calculator, b *Batch, out []float64)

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
	n.root, err = n.compile(c, c.tree.Expr(), isNumberOrBoolean)
	if err != nil {
		return nil, err
	}
	return n, nil
}

func isNumberOrBoolean(v value) bool { return v.numeric() || v.kind == boolean }

func isDuration(v value) bool { return v.kind == duration }

// compile returns the column of e. A column has lost the types of its values, so they are tested on the way in: usable
// tells those that whatever stands above e has a use for, and any other becomes NaN.
func (n *Number) compile(c *checked, e ast.Expr, usable func(value) bool) (column, error) {
	if v := constant(e); usable(v) {
		return perRun(func(*Run) float64 { return v.float() }), nil
	}
	if leaf := leafColumn(e); leaf != nil {
		return leaf, nil
	}
	apply, args := kernelOf(c.tree, e)
	if apply == nil {
		return n.compilePart(c, e, usable)
	}
	usableOperand := value.numeric
	if takesDurations(c.tree, e, args) {
		usableOperand = isDuration
	}
	operands := make([]column, len(args))
	for i, arg := range args {
		operand, err := n.compile(c, arg, usableOperand)
		if err != nil {
			return nil, err
		}
		operands[i] = operand
	}
	return kernelColumn(apply, operands), nil
}

// takesDurations looks at both ends of a call's arguments, since the type of one may not be known.
func takesDurations(tree *ast.AST, call ast.Expr, args []ast.Expr) bool {
	first := tree.GetType(args[0].ID()).Kind()
	last := tree.GetType(args[len(args)-1].ID()).Kind()
	return call.AsCall().FunctionName() == "hours" || first == types.DurationKind || last == types.DurationKind
}

// kernelColumn works out the first operand in the output, where the kernel leaves its result, and the others in spare
// columns.
func kernelColumn(apply kernel, operands []column) column {
	return func(c *Calculator, b *Batch, out []float64) {
		columns := [maxOperands][]float64{out}
		borrowed := c.borrowed
		for i, operand := range operands {
			if i > 0 {
				columns[i] = c.borrow(b.Len)
			}
			operand(c, b, columns[i])
		}
		apply(columns[0], columns[1], columns[2])
		c.borrowed = borrowed
	}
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
		apply := func(x, _, _ []float64) { each(x, func(x float64) float64 { return bucket(x, bounds, values) }) }
		return apply, args[:1]
	case name == operators.Negate:
		return func(x, _, _ []float64) { each(x, func(x float64) float64 { return -x }) }, args
	default:
		return arithmetic[name], args
	}
}

// leafColumn returns the column of e if that is a number which needs no decoding, and otherwise nil.
func leafColumn(e ast.Expr) column {
	switch e.AsIdent() {
	case "age":
		return ageColumn
	case "affinity":
		return perRun(func(r *Run) float64 { return r.Origin.Affinity })
	}
	switch variable, name := fieldOfVariable(e); variable {
	case "entity_features":
		return perRun(func(r *Run) float64 { return r.Origin.Features.Feature(name) })
	case "features":
		return featureColumn(name)
	default:
		return nil
	}
}

func featureColumn(name unique.Handle[string]) column {
	return func(_ *Calculator, b *Batch, out []float64) {
		for _, r := range b.Runs {
			if values := r.Blob.Column(name); values != nil {
				copy(out, values[r.From:r.To])
			} else {
				fill(out[:r.Len()], math.NaN())
			}
			out = out[r.Len():]
		}
	}
}

func ageColumn(c *Calculator, b *Batch, out []float64) {
	for _, r := range b.Runs {
		for i, row := range r.Blob.Rows()[r.From:r.To] {
			out[i] = float64(age(c.scope.Now, row.Time))
		}
		out = out[r.Len():]
	}
}

// perRun makes a column that has one value for a whole run.
func perRun(valueOf func(*Run) float64) column {
	return func(_ *Calculator, b *Batch, out []float64) {
		for i := range b.Runs {
			r := &b.Runs[i]
			fill(out[:r.Len()], valueOf(r))
			out = out[r.Len():]
		}
	}
}

func fill(out []float64, x float64) {
	for i := range out {
		out[i] = x
	}
}

// compilePart returns a column that runs a program for each activity.
func (n *Number) compilePart(c *checked, e ast.Expr, usable func(value) bool) (column, error) {
	program, err := c.program(e)
	if err != nil {
		return nil, err
	}
	index := len(n.parts)
	n.parts = append(n.parts, program)
	return func(c *Calculator, b *Batch, out []float64) {
		for _, r := range b.Runs {
			c.evaluateRun(c.parts[index], r, usable, out[:r.Len()])
			out = out[r.Len():]
		}
	}, nil
}
