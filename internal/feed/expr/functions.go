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
// every kernel gives NaN for it. See bounds.go for what else a kernel must keep to.
type kernel func(x, y, z []float64)

// maxOperands is how many columns a kernel takes. It ignores those that it has no use for.
const maxOperands = 3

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
	doubles            = []*cel.Type{cel.DoubleType}
	durations          = []*cel.Type{cel.DurationType}
	doublesOrDurations = []*cel.Type{cel.DoubleType, cel.DurationType}
)

var functions = map[string]function{
	"log":   {arity: 1, takes: doubles, apply: func(x, _, _ []float64) { each(x, math.Log) }},
	"log1p": {arity: 1, takes: doubles, apply: func(x, _, _ []float64) { log1p(x) }},
	"sqrt":  {arity: 1, takes: doubles, apply: func(x, _, _ []float64) { each(x, math.Sqrt) }},
	"abs":   {arity: 1, takes: doubles, apply: func(x, _, _ []float64) { each(x, math.Abs) }},
	"min":   {arity: 2, takes: doubles, apply: minimum},
	"max":   {arity: 2, takes: doubles, apply: maximum},
	"clamp": {arity: 3, takes: doubles, apply: clamp},
	"hours": {arity: 1, takes: durations, apply: hours},

	// Each decay is 1 at zero and a half at its second argument.
	"linear_decay": {arity: 2, takes: doublesOrDurations, apply: linearDecay},
	"exp_decay":    {arity: 2, takes: doublesOrDurations, apply: expDecay},
	"gauss_decay":  {arity: 2, takes: doublesOrDurations, apply: gaussDecay},
}

func minimum(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return min(x, y) }) }

func maximum(x, y, _ []float64) { zip(x, y, func(x, y float64) float64 { return max(x, y) }) }

func clamp(x, low, high []float64) {
	for i := range x {
		x[i] = min(max(x[i], low[i]), high[i])
	}
}

func hours(x, _, _ []float64) { each(x, func(x float64) float64 { return x / float64(time.Hour) }) }

func linearDecay(x, half, _ []float64) {
	zip(x, half, func(x, half float64) float64 { return max(1-math.Abs(x/half)/2, 0) })
}

func expDecay(x, half, _ []float64) {
	zip(x, half, func(x, half float64) float64 { return math.Abs(x / half) })
	halve(x)
}

func gaussDecay(x, half, _ []float64) {
	zip(x, half, func(x, half float64) float64 { return x / half * (x / half) })
	halve(x)
}

// accepts reports whether the function takes arguments of a kind.
func (f function) accepts(k kind) bool {
	if k == double {
		return f.takes[0] == cel.DoubleType
	}
	return k == duration && f.takes[len(f.takes)-1] == cel.DurationType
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

// isOurs reports whether a function is one that we add to CEL.
func isOurs(name string) bool {
	_, listed := functions[name]
	return listed || name == bucketsName
}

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

// declareFunctions tells cel-go of our functions.
func declareFunctions() (options []cel.EnvOption) {
	for name, f := range functions {
		var variants []cel.FunctionOpt
		for _, t := range f.takes {
			id := fmt.Sprint(name, "_", t)
			parameters := slices.Repeat([]*cel.Type{t}, f.arity)
			variants = append(variants, cel.Overload(id, parameters, cel.DoubleType, cel.FunctionBinding(f.call)))
		}
		options = append(options, cel.Function(name, variants...))
	}
	list := cel.ListType(cel.DoubleType)
	parameters := []*cel.Type{cel.DoubleType, list, list}
	buckets := cel.Overload(bucketsName, parameters, cel.DoubleType, cel.FunctionBinding(callBuckets))
	return append(options, cel.Function(bucketsName, buckets))
}

// call is the function as cel-go's evaluator calls it.
func (f function) call(args ...ref.Val) ref.Val {
	var x [maxOperands]float64
	for i, arg := range args {
		x[i] = toFloat(arg)
	}
	f.apply(x[0:1], x[1:2], x[2:3])
	return types.Double(x[0])
}

func callBuckets(args ...ref.Val) ref.Val {
	bounds := toFloats(args[1])
	values := toFloats(args[2])
	if len(values) != len(bounds)+1 {
		return types.NewErr("buckets takes one more value than bounds")
	}
	return types.Double(bucket(toFloat(args[0]), bounds, values))
}

func toFloats(list ref.Val) (numbers []float64) {
	for items := list.(traits.Lister).Iterator(); items.HasNext() == types.True; {
		numbers = append(numbers, toFloat(items.Next()))
	}
	return numbers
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
