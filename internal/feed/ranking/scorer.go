package ranking

import (
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/expr"
)

// A Scorer runs a model for one request, on one goroutine.
type Scorer struct {
	model        *Model
	features     []*expr.Calculator
	keys         []*expr.Evaluator
	worked       [maxFeatures]bool // Whether each feature has had a value for any activity.
	single       expr.Batch
	sums, values [expr.BatchSize]float64
}

// Bind returns a scorer for one request.
func (m *Model) Bind(scope expr.Scope) *Scorer {
	s := &Scorer{model: m}
	for _, f := range m.Features {
		s.features = append(s.features, f.number.Bind(scope))
	}
	for _, r := range m.Diversity {
		s.keys = append(s.keys, r.key.Bind(scope))
	}
	return s
}

// Sums returns the bias plus the weighted features of each activity of a batch. They hold until the next call.
func (s *Scorer) Sums(b *expr.Batch) []float64 {
	sums := s.sums[:b.Len]
	values := s.values[:b.Len]
	for i := range sums {
		sums[i] = s.model.Bias
	}
	for i, calculator := range s.features {
		calculator.Calculate(b, values)
		if !s.worked[i] {
			s.worked[i] = slices.ContainsFunc(values, usable)
		}
		weight := *s.model.Features[i].Weight
		absent := s.model.Features[i].Default
		for j, x := range values {
			sums[j] += weight * or(x, absent)
		}
	}
	return sums
}

// Ceiling returns a sum that no activity of an extent exceeds.
func (s *Scorer) Ceiling(x *expr.Extent) float64 {
	sum := s.model.Bias
	size := math.Abs(s.model.Bias)
	for i, calculator := range s.features {
		f := &s.model.Features[i]
		most := *f.Weight * f.Default
		if values := calculator.Bounds(x); !values.Empty() {
			most = max(most, *f.Weight*max(values.Low, -maxValue), *f.Weight*min(values.High, maxValue))
		}
		sum = sum + most
		size = size + math.Abs(most)
	}
	const rounding = 1e-9
	return sum + size*rounding
}

// or returns x if it is usable. It chooses between integers, which takes no branch.
func or(x, absent float64) float64 {
	chosen := math.Float64bits(x)
	other := math.Float64bits(absent)
	if chosen<<1 > math.Float64bits(maxValue)<<1 {
		chosen = other
	}
	return math.Float64frombits(chosen)
}

func (s *Scorer) batchOf(subject expr.Subject) *expr.Batch {
	s.single.Reset()
	s.single.Add(expr.Run{Origin: subject.Origin, Blob: subject.Blob, From: subject.Row, To: subject.Row + 1})
	return &s.single
}

// Sum is [Scorer.Sums] for one activity.
func (s *Scorer) Sum(subject expr.Subject) float64 { return s.Sums(s.batchOf(subject))[0] }

// Values returns each feature of one activity.
func (s *Scorer) Values(subject expr.Subject) []float64 {
	values := make([]float64, len(s.features))
	for i, calculator := range s.features {
		calculator.Calculate(s.batchOf(subject), values[i:])
		values[i] = or(values[i], s.model.Features[i].Default)
	}
	return values
}

// AppendKeys appends, for each diversity rule, a number that activities which
// are alike under that rule have in common. Zero is like no other.
func (s *Scorer) AppendKeys(keys []uint64, subject expr.Subject) []uint64 {
	for i, e := range s.keys {
		keys = append(keys, e.Hash(subject)*uint64(2*i+1)) // An odd factor keeps the rules' keys apart, and zero zero.
	}
	return keys
}

// Outcomes returns how each feature, and then each diversity rule, has fared. The cause of a feature that has always
// failed is taken from the sample, and may quote it.
func (s *Scorer) Outcomes(sample expr.Subject) []expr.Outcome {
	outcomes := make([]expr.Outcome, 0, len(s.features)+len(s.keys))
	for i, c := range s.features {
		outcomes = append(outcomes, c.Outcome(s.worked[i], sample))
	}
	for _, e := range s.keys {
		outcomes = append(outcomes, e.Outcome())
	}
	return outcomes
}

// Cost returns the steps that have been taken for single activities. See [expr.Evaluator.Cost].
func (s *Scorer) Cost() (steps int) {
	for _, c := range s.features {
		steps += c.Cost()
	}
	for _, e := range s.keys {
		steps += e.Cost()
	}
	return steps
}
