package expr

import (
	"math"
	"slices"
	"unique"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// An Interval holds every value that an expression gives for some activities.
// With Low above High it is empty: the expression fails for them all.
type Interval struct{ Low, High float64 }

var (
	anything = Interval{math.Inf(-1), math.Inf(1)}
	nothing  = Interval{math.Inf(1), math.Inf(-1)}
)

func exactly(x float64) Interval {
	if math.IsNaN(x) {
		return nothing
	}
	return Interval{x, x}
}

// Empty reports whether the interval holds no value.
func (i Interval) Empty() bool { return i.Low > i.High }

// An Extent is what is known of a blob's activities without reading any.
type Extent struct {
	Origin         *Origin
	Blob           *entry.Blob
	Oldest, Newest int64
}

// A bound works out the interval of an expression.
type bound func(*Calculator, *Extent) Interval

// Bounds returns the interval of the number, give or take its rounding. A
// search uses it to pass over blobs in which nothing can reach the top.
func (c *Calculator) Bounds(x *Extent) Interval { return c.number.bound(c, x) }

func compileBound(tree *ast.AST, e ast.Expr) bound {
	operand, name, isField := field(e)
	isField = isField && !e.AsSelect().IsTestOnly()
	switch handle, v := unique.Make(name), constant(e); {
	case v.kind == double || v.kind == duration:
		return func(*Calculator, *Extent) Interval { return exactly(v.float()) }
	case e.AsIdent() == "age":
		return func(c *Calculator, x *Extent) Interval {
			return Interval{float64(age(c.scope.Now, x.Newest)), float64(age(c.scope.Now, x.Oldest))}
		}
	case e.AsIdent() == "affinity":
		return func(_ *Calculator, x *Extent) Interval { return exactly(x.Origin.Affinity) }
	case isField && operand.AsIdent() == "entity_features":
		return func(_ *Calculator, x *Extent) Interval { return exactly(x.Origin.Features.Feature(handle)) }
	case isField && operand.AsIdent() == "features":
		return func(_ *Calculator, x *Extent) Interval {
			low, high := x.Blob.Range(handle)
			return Interval{low, high}
		}
	}
	fixed := anything
	apply, args := kernelOf(tree, e)
	if name := e.AsCall().FunctionName(); name == bucketsName {
		_, values, _ := bucketLists(e)
		fixed = Interval{slices.Min(values), slices.Max(values)}
	} else if apply != nil {
		operands := make([]bound, len(args))
		for i, arg := range args {
			operands[i] = compileBound(tree, arg)
		}
		return corners(apply, operands, turnsAtZero[name])
	} else if tree.GetType(e.ID()).IsExactType(types.BoolType) {
		fixed = Interval{0, 1}
	}
	return func(*Calculator, *Extent) Interval { return fixed }
}

// Every kernel only rises or only falls with each operand, except where one that is marked here crosses zero.
var turnsAtZero = map[string][3]bool{
	operators.Divide: {false, true},
	"abs":            {true},
	"linear_decay":   {true, true},
	"exp_decay":      {true, true},
	"gauss_decay":    {true, true},
}

// corners bounds a kernel by its values where each operand is at one end of its interval.
func corners(apply kernel, operands []bound, turns [3]bool) bound {
	return func(c *Calculator, x *Extent) Interval {
		var in [3]Interval
		for i, operand := range operands {
			in[i] = operand(c, x)
			if in[i].Empty() {
				return nothing
			}
		}
		n := 1
		for i, ends := range in[:len(operands)] {
			// The second operand divides, so for it zero itself is a turn.
			if ends == anything || turns[i] && (ends.Low < 0 && ends.High > 0 || i == 1 && ends.Low <= 0 && ends.High >= 0) {
				return anything
			}
			for j := range n {
				c.corners[i][j] = ends.Low
			}
			if ends.Low != ends.High {
				for j := range n {
					for k := range i {
						c.corners[k][n+j] = c.corners[k][j]
					}
					c.corners[i][n+j] = ends.High
				}
				n *= 2
			}
		}
		apply(c.corners[0][:n], c.corners[1][:n], c.corners[2][:n])
		out := nothing
		for _, y := range c.corners[0][:n] {
			out = Interval{min(out.Low, y), max(out.High, y)}
		}
		if math.IsNaN(out.Low) {
			return anything
		}
		return out
	}
}
