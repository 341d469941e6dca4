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

// Most blobs hold nothing that can reach the top of a ranked feed: their activities are too old, or have too few likes.
// To skip such a blob, a search needs to know how high a feature can be within it, without reading its activities. A
// model is any expression, so that is worked out by interval arithmetic.
//
// The invariant is that an expression's interval holds every value that it gives for an activity of the extent. An
// interval that is too wide costs time. One that is too narrow loses results in silence. So whatever is in doubt gets
// the interval "anything". An activity for which the expression fails has no value, and the interval says nothing of
// it; the scorer accounts for the default that stands in.
//
// The leaves get their intervals from what is known of a blob:
//
//	a constant, affinity, entity_features.x    one value, or none if the entity lacks x
//	age                                        from that of the newest time to that of the oldest
//	features.x                                 the blob's lowest and highest x, or none if no activity has x
//	buckets(…)                                 the lowest and highest of its values
//	a condition                                0 to 1
//	all else, such as attrs.x                  anything
//
// All other nodes are kernels. With its other operands held still, a kernel only rises or only falls with each operand.
// So from any point within the operands' intervals, one can move each operand in turn to an end without lowering the
// result, and likewise without raising it. The extremes are thus at the corners, where every operand is at one of its
// ends. There are eight at most, and the kernel is simply run on them as on a column of activities.
//
// There are three exceptions:
//
//   - Some kernels turn at zero: abs, the decays, and division by the second operand. If such an operand can be on both
//     sides, the result is anything. abs(x) for x from -1 to 1 has 1 at both corners, and 0 between them.
//   - A corner may give NaN, as log(x) does for x from -1 to 5. The values between the corners then start at some
//     unknown place, and the result is anything.
//   - If an operand has no value at all, neither has the result, since every kernel gives NaN for NaN.
//
// Rounding needs little care, because the corners go through the very code that the activities go through. Rounding to
// the nearest double never reverses the order of two results, so arithmetic is bounded exactly. The logarithms and
// decays are approximations, which may be out of order in their last digit. The scorer adds a margin that is a million
// times as large. Only an expression that magnifies that digit further, by subtracting two nearly equal numbers, can
// exceed it, and its scores are then rounding noise anyway.
//
// Two shortcuts are tempting. One is to evaluate the whole expression once, for the newest time and the highest
// features. That is wrong as soon as a feature is subtracted, or is multiplied by something negative. The other is to
// take the corners of the leaves and evaluate the whole expression there. That is wrong if a leaf comes twice:
// x * (1 - x) is 0 at both ends of 0 to 1. Node by node, the two are bounded as if they were independent, which is
// wider than need be, and safe.

// An Interval holds every value that an expression gives for some activities.
// With Low above High it is empty: the expression fails for them all.
type Interval struct{ Low, High float64 }

var (
	anything = Interval{Low: math.Inf(-1), High: math.Inf(1)}
	nothing  = Interval{Low: math.Inf(1), High: math.Inf(-1)}
)

// exactly takes NaN for a value that is missing.
func exactly(x float64) Interval {
	if math.IsNaN(x) {
		return nothing
	}
	return Interval{Low: x, High: x}
}

// Empty reports whether the interval holds no value.
func (i Interval) Empty() bool { return i.Low > i.High }

// An Extent is what is known of some of a blob's activities without reading any.
type Extent struct {
	Origin *Origin
	Blob   *entry.Blob
	// The activities' times lie from Oldest to Newest, in Unix nanoseconds.
	Oldest, Newest int64
}

// A bound works out the interval of an expression.
type bound func(*Calculator, *Extent) Interval

// Bounds returns the interval of the number, give or take the rounding of its last digit.
func (c *Calculator) Bounds(extent *Extent) Interval { return c.number.bound(c, extent) }

func compileBound(tree *ast.AST, e ast.Expr) bound {
	if leaf := leafBound(e); leaf != nil {
		return leaf
	}
	name := e.AsCall().FunctionName()
	if name == bucketsName {
		_, values, _ := bucketLists(e)
		return fixedBound(Interval{Low: slices.Min(values), High: slices.Max(values)})
	}
	if apply, args := kernelOf(tree, e); apply != nil {
		operands := make([]bound, len(args))
		for i, arg := range args {
			operands[i] = compileBound(tree, arg)
		}
		return kernelBound(apply, operands, turnsAtZero[name])
	}
	if tree.GetType(e.ID()).IsExactType(types.BoolType) {
		return fixedBound(Interval{Low: 0, High: 1})
	}
	return fixedBound(anything)
}

func fixedBound(values Interval) bound {
	return func(*Calculator, *Extent) Interval { return values }
}

// leafBound returns the bound of e if it is a constant or something that an extent tells, and otherwise nil.
func leafBound(e ast.Expr) bound {
	if v := constant(e); v.kind == double || v.kind == duration {
		return fixedBound(exactly(v.float()))
	}
	switch e.AsIdent() {
	case "age":
		return func(c *Calculator, extent *Extent) Interval {
			now := c.scope.Now
			return Interval{Low: float64(age(now, extent.Newest)), High: float64(age(now, extent.Oldest))}
		}
	case "affinity":
		return func(_ *Calculator, extent *Extent) Interval { return exactly(extent.Origin.Affinity) }
	}
	switch variable, name := fieldOfVariable(e); variable {
	case "entity_features":
		return func(_ *Calculator, extent *Extent) Interval { return exactly(extent.Origin.Features.Feature(name)) }
	case "features":
		return func(_ *Calculator, extent *Extent) Interval {
			low, high := extent.Blob.Range(name)
			return Interval{Low: low, High: high}
		}
	default:
		return nil
	}
}

// fieldOfVariable takes apart an expression that reads variable.name. For any other, the variable is "".
func fieldOfVariable(e ast.Expr) (variable string, name unique.Handle[string]) {
	operand, fieldName, isField := field(e)
	if !isField || e.AsSelect().IsTestOnly() {
		return "", name
	}
	return operand.AsIdent(), unique.Make(fieldName)
}

// A turn says how a kernel behaves where one of its operands is zero. The zero value is that it goes straight on.
type turn struct {
	// bends is set if the kernel changes its direction there, and divides if it has no finite value there.
	bends, divides bool
}

// turnsAtZero has every kernel that does not only rise or only fall with each operand. A new one must be added.
var turnsAtZero = map[string][maxOperands]turn{
	operators.Divide: {{}, {divides: true}},
	"abs":            {{bends: true}},
	"linear_decay":   {{bends: true}, {divides: true}},
	"exp_decay":      {{bends: true}, {divides: true}},
	"gauss_decay":    {{bends: true}, {divides: true}},
}

// within reports whether the turn keeps the ends of an operand from telling the kernel's extremes.
func (t turn) within(operand Interval) bool {
	if t.divides {
		return operand.Low <= 0 && operand.High >= 0
	}
	return t.bends && operand.Low < 0 && operand.High > 0
}

// corners has a column for each operand of a kernel, and a row for each combination of the operands' ends.
type corners [maxOperands][1 << maxOperands]float64

// kernelBound bounds a kernel by its values at the corners.
func kernelBound(apply kernel, operands []bound, turns [maxOperands]turn) bound {
	return func(c *Calculator, extent *Extent) Interval {
		// All operands are worked out before any is written down, since they use the same corners.
		var intervals [maxOperands]Interval
		for i, operand := range operands {
			intervals[i] = operand(c, extent)
			if intervals[i].Empty() {
				return nothing
			}
		}
		rows := 1
		for i, ends := range intervals[:len(operands)] {
			if ends == anything || turns[i].within(ends) {
				return anything
			}
			for row := range rows {
				c.corners[i][row] = ends.Low
			}
			if ends.Low != ends.High {
				c.corners.repeat(rows, i, ends.High)
				rows *= 2
			}
		}
		apply(c.corners[0][:rows], c.corners[1][:rows], c.corners[2][:rows])
		return hull(c.corners[0][:rows])
	}
}

// repeat doubles the rows so far. In the copies, one operand is at its high end.
func (c *corners) repeat(rows, operand int, high float64) {
	for row := range rows {
		for earlier := range operand {
			c[earlier][rows+row] = c[earlier][row]
		}
		c[operand][rows+row] = high
	}
}

// hull returns the least interval that holds some values, or anything if one of them is NaN.
func hull(values []float64) Interval {
	low := math.Inf(1)
	high := math.Inf(-1)
	for _, x := range values {
		low = min(low, x)
		high = max(high, x)
	}
	if math.IsNaN(low) {
		return anything
	}
	return Interval{Low: low, High: high}
}
