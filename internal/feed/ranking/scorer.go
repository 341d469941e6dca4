package ranking

import "github.com/tideline-feed/tideline/internal/feed/expr"

// A Scorer gives activities their scores, for one request and on one goroutine. It is all that a search knows of how
// a model computes.
//
// A search may look at a million activities, and a call through an interface costs about as much as a feature. So
// every method takes a batch of activities or a whole blob.
//
// A scorer works with sums. A sum is a score before [Model.Score], which does not change the order.
type Scorer interface {
	// Sums returns the sum of each activity of a batch, which is a finite number. It depends on the activity, its
	// origin and the request alone, and not on the rest of the batch. The slice is valid until the next call.
	Sums(batch *expr.Batch) []float64

	// Ceiling returns a number that the sum of no activity of an extent exceeds. A search skips a blob whose ceiling
	// is too low, so a ceiling that is wrong loses results in silence. One that is too high only costs time. A scorer
	// that can't tell returns positive infinity.
	Ceiling(extent *expr.Extent) float64

	// Values returns, for each activity of a batch, the value of each feature. The caller may keep the slices.
	Values(batch *expr.Batch) [][]float64

	// Cost returns the steps that the scorer has taken so far, beyond the small and fixed work that every activity
	// needs. They count towards the search's budget. See [expr.Evaluator.Cost].
	Cost() int

	// Outcomes returns how each feature has fared. The cause of a feature that has always failed is taken from the
	// sample and may quote it, so the sample must be an activity that the viewer may see, or the zero value.
	Outcomes(sample expr.Subject) []expr.Outcome
}

// Bind returns the model's scorer for one request.
func (m *Model) Bind(scope expr.Scope) Scorer { return newLinearScorer(m, scope) }
