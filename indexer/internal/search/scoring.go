package search

import "github.com/tideline-feed/tideline/internal/feed/expr"

// maxBatchBytes bounds the blobs of the activities that wait to be scored. A search holds in memory every blob that it
// points into, whether or not the cache still has it.
const maxBatchBytes = 1 << 20

// scoreBatch returns the sum of each activity of the batch, and charges the budget.
func (s *search) scoreBatch() []float64 {
	sums := s.scorer.Sums(&s.buffers.batch)
	s.budget.scorerSteps = s.scorer.Cost()
	return sums
}

// appendKeys appends an activity's keys under the diversity rules, and charges the budget.
func (s *search) appendKeys(keys []uint64, activity expr.Subject) []uint64 {
	keys = s.rules.AppendKeys(keys, activity)
	s.budget.ruleSteps = s.rules.Cost()
	return keys
}

// explainBatch returns the features of each activity of the batch, and charges the budget.
func (s *search) explainBatch() [][]float64 {
	values := s.scorer.Values(&s.buffers.batch)
	s.budget.scorerSteps = s.scorer.Cost()
	return values
}
