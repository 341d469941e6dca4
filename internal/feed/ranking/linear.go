package ranking

import (
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// A linearScorer is the [Scorer] whose sum is a bias plus each feature times its weight. Logistic models use it too.
type linearScorer struct {
	model    *Model
	features []*expr.Calculator
	// worked says of each feature whether it has had a value for any activity.
	worked [maxFeatures]bool
	// sums is the result for the current batch, and column holds one feature of that batch.
	sums, column [expr.BatchSize]float64
}

func newLinearScorer(model *Model, scope expr.Scope) *linearScorer {
	s := &linearScorer{model: model, features: make([]*expr.Calculator, len(model.Features))}
	for i := range model.Features {
		s.features[i] = model.Features[i].number.Bind(scope)
	}
	return s
}

// Sums implements [Scorer].
func (s *linearScorer) Sums(batch *expr.Batch) []float64 {
	sums := s.sums[:batch.Len]
	column := s.column[:batch.Len]
	for i := range sums {
		sums[i] = s.model.Bias
	}
	for i, calculator := range s.features {
		calculator.Calculate(batch, column)
		if !s.worked[i] {
			s.worked[i] = slices.ContainsFunc(column, usable)
		}
		weight := *s.model.Features[i].Weight
		fallback := s.model.Features[i].Default
		for row, value := range column {
			sums[row] += weight * usableOr(value, fallback)
		}
	}
	return sums
}

// roundingMargin is what a ceiling adds, as a part of the magnitude of its terms. Rounding costs about 1e-15 of that.
const roundingMargin = 1e-9

// Ceiling implements [Scorer]. It adds up the most that each feature can contribute.
//
// Package expr gives an interval that holds every value of a feature in the extent; its bounds.go says how. A weight
// times a value is largest at one end of that interval: the high end for a positive weight, and the low end for a
// negative one. An end beyond maxValue is moved to maxValue, because a larger value is never used.
//
// The feature's default is a third possibility, whatever the interval. The interval tells of the values that exist,
// and not whether every activity has one. To leave the default out is tempting where the interval is not empty. But
// a blob in which one post has -5 and the next has nothing would then get a ceiling of -5, and the second post's 0
// would be lost.
//
// The intervals hold only up to rounding, so the ceiling has a margin. The margin follows the magnitudes of the terms
// and not that of their sum: terms of 1e6 and -1e6 add up to nothing, and their errors do not.
func (s *linearScorer) Ceiling(extent *expr.Extent) float64 {
	ceiling := s.model.Bias
	magnitude := math.Abs(s.model.Bias)
	for i, calculator := range s.features {
		feature := &s.model.Features[i]
		weight := *feature.Weight
		most := weight * feature.Default
		if values := calculator.Bounds(extent); !values.Empty() {
			atLow := weight * max(values.Low, -maxValue)
			atHigh := weight * min(values.High, maxValue)
			most = max(most, atLow, atHigh)
		}
		ceiling += most
		magnitude += math.Abs(most)
	}
	return ceiling + magnitude*roundingMargin
}

// Values implements [Scorer].
func (s *linearScorer) Values(batch *expr.Batch) [][]float64 {
	width := len(s.features)
	table := make([]float64, batch.Len*width)
	column := s.column[:batch.Len]
	for i, calculator := range s.features {
		calculator.Calculate(batch, column)
		for row, value := range column {
			table[row*width+i] = usableOr(value, s.model.Features[i].Default)
		}
	}
	return slices.Collect(slices.Chunk(table, width))
}

// Cost implements [Scorer].
func (s *linearScorer) Cost() (steps int) {
	for _, calculator := range s.features {
		steps += calculator.Cost()
	}
	return steps
}

// Outcomes implements [Scorer].
func (s *linearScorer) Outcomes(sample expr.Subject) []expr.Outcome {
	outcomes := make([]expr.Outcome, len(s.features))
	for i, calculator := range s.features {
		outcomes[i] = calculator.Outcome(s.worked[i], sample)
	}
	return outcomes
}

// usableOr returns value if it is [usable], and otherwise fallback.
//
// Whether a feature is missing is hard to predict, so this chooses between integers, which compiles to no branch.
// Without their signs, the bits of doubles are in the order of their magnitudes, and those of NaN come last.
func usableOr(value, fallback float64) float64 {
	chosen := math.Float64bits(value)
	other := math.Float64bits(fallback)
	if chosen<<1 > math.Float64bits(maxValue)<<1 {
		chosen = other
	}
	return math.Float64frombits(chosen)
}
