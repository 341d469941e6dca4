package expr

import (
	"fmt"
	"math"
	"slices"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// A kernel applies an operation to columns of numbers, and leaves the results in
// the first. A duration is its nanoseconds. NaN stands for a missing value, so
// every kernel gives NaN for it.
type kernel func(x, y, z []float64)

var arithmetic = map[string]kernel{
	operators.Add:      func(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return x + y }) },
	operators.Subtract: func(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return x - y }) },
	operators.Multiply: func(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return x * y }) },
	operators.Divide:   func(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return x / y }) },
}

// A function is one that we add to CEL. Its arguments all have the same type.
type function struct {
	arity int
	takes []*cel.Type
	apply kernel
}

var (
	doubles  = []*cel.Type{cel.DoubleType}
	measures = []*cel.Type{cel.DoubleType, cel.DurationType}
)

var functions = map[string]function{
	"log":   {1, doubles, func(x, _, _ []float64) { each(x, math.Log) }},
	"log1p": {1, doubles, func(x, _, _ []float64) { log1p(x) }},
	"sqrt":  {1, doubles, func(x, _, _ []float64) { each(x, math.Sqrt) }},
	"abs":   {1, doubles, func(x, _, _ []float64) { each(x, math.Abs) }},
	"min":   {2, doubles, func(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return min(x, y) }) }},
	"max":   {2, doubles, func(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return max(x, y) }) }},
	"clamp": {3, doubles, func(x, low, high []float64) {
		for i := range x {
			x[i] = min(max(x[i], low[i]), high[i])
		}
	}},
	"hours": {1, []*cel.Type{cel.DurationType}, func(x, _, _ []float64) {
		each(x, func(x float64) float64 { return x / float64(time.Hour) })
	}},
	// Each decay is 1 at zero and a half at its second argument.
	"linear_decay": {2, measures, func(x, half, _ []float64) {
		zip(x, half, func(x, half float64) float64 { return max(1-math.Abs(x/half)/2, 0) })
	}},
	"exp_decay": {2, measures, func(x, half, _ []float64) {
		zip(x, half, func(x, half float64) float64 { return math.Abs(x / half) })
		halve(x)
	}},
	"gauss_decay": {2, measures, func(x, half, _ []float64) {
		zip(x, half, func(x, half float64) float64 { return x / half * (x / half) })
		halve(x)
	}},
}

// each and zip are inlined together with their operation, so that a kernel is one plain loop.
func each(x []float64, f func(float64) float64) {
	for i := range x {
		x[i] = f(x[i])
	}
}

func zip(x, y []float64, f func(x, y float64) float64) {
	for i := range x {
		x[i] = f(x[i], y[i])
	}
}

// bucketsName is that of the one function that takes lists.
const bucketsName = "buckets"

// bucket returns the value of the first bound that x is below, or else the last value.
func bucket(x float64, bounds, values []float64) float64 {
	if math.IsNaN(x) {
		return x
	}
	i := 0
	for i < len(bounds) && x >= bounds[i] {
		i++
	}
	return values[i]
}

func declareFunctions() (options []cel.EnvOption) {
	for name, f := range functions {
		var overloads []cel.FunctionOpt
		for _, t := range f.takes {
			overloads = append(overloads,
				cel.Overload(fmt.Sprint(name, "_", t), slices.Repeat([]*cel.Type{t}, f.arity), cel.DoubleType, cel.FunctionBinding(f.call)))
		}
		options = append(options, cel.Function(name, overloads...))
	}
	list := cel.ListType(cel.DoubleType)
	return append(options, cel.Function(bucketsName,
		cel.Overload(bucketsName, []*cel.Type{cel.DoubleType, list, list}, cel.DoubleType, cel.FunctionBinding(callBuckets))))
}

// call is the function as cel-go's evaluator calls it.
func (f function) call(args ...ref.Val) ref.Val {
	var x [3]float64
	for i, arg := range args {
		x[i] = toFloat(arg)
	}
	f.apply(x[0:1], x[1:2], x[2:3])
	return types.Double(x[0])
}

func callBuckets(args ...ref.Val) ref.Val {
	var lists [2][]float64
	for i, list := range args[1:] {
		for items := list.(traits.Lister).Iterator(); items.HasNext() == types.True; {
			lists[i] = append(lists[i], toFloat(items.Next()))
		}
	}
	if len(lists[1]) != len(lists[0])+1 {
		return types.NewErr("buckets takes one more value than bounds")
	}
	return types.Double(bucket(toFloat(args[0]), lists[0], lists[1]))
}

func toFloat(v ref.Val) float64 {
	switch v := v.(type) {
	case types.Double:
		return float64(v)
	case types.Duration:
		return float64(v.Duration)
	default:
		return math.NaN()
	}
}
