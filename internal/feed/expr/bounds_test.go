package expr

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// The samples of the grammar's test seldom lie between the ends of an interval, where a kernel's turns are.
func TestEveryKernelStaysWithinItsBoundsBetweenTheCorners(t *testing.T) {
	kernels := maps.Clone(arithmetic)
	arities := map[string]int{}
	for name, f := range functions {
		kernels[name] = f.apply
		arities[name] = f.arity
	}
	points := []float64{-3, -0.5, 0, 0.25, 2}
	names := slices.Sorted(maps.Keys(kernels))
	testbed.Check(t, func(t *rapid.T) {
		for _, name := range names {
			var operands []bound
			var inside [maxOperands]float64
			for i := range cmp.Or(arities[name], 2) {
				three := rapid.SliceOfN(rapid.SampledFrom(points), 3, 3).Draw(t, name)
				slices.Sort(three)
				operands = append(operands, fixedBound(Interval{Low: three[0], High: three[2]}))
				inside[i] = three[1]
			}
			bounds := kernelBound(kernels[name], operands, turnsAtZero[name])(new(Calculator), nil)
			result := inside
			kernels[name](result[0:1], result[1:2], result[2:3])
			if result[0] < bounds.Low || result[0] > bounds.High || math.IsNaN(bounds.Low) {
				t.Fatalf("%s of %v is %v, which is outside %v", name, inside, result[0], bounds)
			}
		}
	})
}
