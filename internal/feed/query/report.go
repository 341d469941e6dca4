package query

import "github.com/tideline-feed/tideline/internal/feed/expr"

// A Report is what a search has to say besides its hits.
type Report struct {
	// Filter is how the filter fared, and Model how each feature and then each diversity rule did.
	Filter expr.Outcome
	Model  []expr.Outcome
	// Hurried is set if a ranked search ran out of steps or time before it had all its candidates.
	Hurried bool
	// Incomplete is set if a node of the first release answered. It reports nothing, and ignores a request's options.
	Incomplete bool
}

// Add extends the report to cover another search.
func (r *Report) Add(other Report) {
	r.Filter = r.Filter.With(other.Filter)
	if missing := len(other.Model) - len(r.Model); missing > 0 {
		r.Model = append(r.Model, make([]expr.Outcome, missing)...)
	}
	for i, outcome := range other.Model {
		r.Model[i] = r.Model[i].With(outcome)
	}
	r.Hurried = r.Hurried || other.Hurried
	r.Incomplete = r.Incomplete || other.Incomplete
}
