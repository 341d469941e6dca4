package search

import (
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A ranked search wants the best 20 of 20,000 candidates. It scores them a batch at a time, from columns of numbers,
// and decodes only the activities that score well enough to enter the top. Most blobs it does not score at all.
//
// Once the top is full, its threshold is the sum of its last member. Before the search scores a blob, it asks the
// scorer for the blob's ceiling, and skips the blob if that is below the threshold. Such a blob holds no winner:
//
//  1. No activity of the blob has a sum above the ceiling. That is the scorer's promise.
//  2. The top is full of activities whose sums are at least the threshold. Each of them is a valid result: visible,
//     not seen, not avoided, and the only one of its group.
//  3. The threshold never falls. A member leaves only for a better one, or when the top shrinks from its end.
//
// So every activity of the blob would lose to a whole top, now and at the end. Activities that wait in the batch have
// not raised the threshold yet. That only makes the search skip less.
//
// Two shortcuts are tempting. One is to skip a blob whose ceiling equals the threshold. But among equal sums the newer
// activity wins, and the blob may hold it. The other is to let any high sum raise the threshold, and to check
// visibility and duplicates at the end. But an activity that is then dropped has already caused blobs to be skipped,
// and its replacement may have been in one of them.

// best returns the candidates with the highest sums.
func (s *search) best() (query.Result, error) {
	winners := newTop(s.request.Limit, s.request.MaxBytes)
	batch := &s.buffers.batch
	batch.Reset()
	// batchBytes is at least the size of the blobs that the batch points into.
	batchBytes := 0
	err := s.eachCandidate(visitor{
		canSkip: func(extent *expr.Extent) bool { return s.scorer.Ceiling(extent) < winners.threshold },
		visit: func(candidates expr.Run) {
			for candidates.From < candidates.To {
				candidates.From += batch.Add(candidates)
				if batch.Len == expr.BatchSize {
					s.rankBatch(winners)
				}
			}
			batchBytes += len(candidates.Blob.Data())
			if batchBytes > maxBatchBytes {
				s.rankBatch(winners)
				batchBytes = 0
			}
		},
	})
	if err != nil {
		return query.Result{}, err
	}
	hurried := s.budget.spent // The last batch may spend the budget too, but then no candidate is missing.
	s.rankBatch(winners)
	return query.Result{
		Hits:   s.rankedHits(winners),
		Cut:    winners.limit < s.request.Limit,
		Report: query.Report{Hurried: hurried},
	}, nil
}

// rankBatch scores the batch, offers the top what may enter it, and empties the batch.
func (s *search) rankBatch(winners *top) {
	batch := &s.buffers.batch
	s.prefetchValues()
	sums := s.scoreBatch()
	for _, rows := range batch.Runs {
		for i, sum := range sums[:rows.Len()] {
			if sum >= winners.threshold {
				s.offer(winners, candidate{activity: rows.Subject(i), sum: sum})
			}
		}
		sums = sums[rows.Len():]
	}
	batch.Reset()
}

// offer adds a candidate to a top, if it is good enough and a valid result. The cheapest tests come first.
func (s *search) offer(t *top, c candidate) {
	if !t.hasPlaceFor(c) {
		return
	}
	encoded := c.activity.Entry()
	group, seen := s.request.Group(encoded)
	if seen || !s.visible(c.activity) || s.avoided(c.activity) {
		return
	}
	c.group = group
	c.bytes = len(encoded)
	if s.request.Order == query.Sharers {
		c.activity = shrinkSharer(c.activity)
	}
	t.add(c)
}

// avoided reports whether an activity has a diversity key that the request rules out.
func (s *search) avoided(activity expr.Subject) bool {
	avoid := s.request.Avoid
	if len(avoid) == 0 {
		return false
	}
	s.buffers.keys = s.appendKeys(s.buffers.keys[:0], activity)
	return slices.ContainsFunc(s.buffers.keys, func(key uint64) bool { return slices.Contains(avoid, key) })
}

// rankedHits returns the members of a top with their diversity keys and, if the request asks for them, their features.
func (s *search) rankedHits(winners *top) []query.Hit {
	hits := winners.appendHits(nil)
	for i, member := range winners.members {
		hits[i].Keys = s.appendKeys(nil, member.activity)
		s.sample = member.activity
	}
	if !s.request.Explain {
		return hits
	}
	unexplained := hits
	for members := range slices.Chunk(winners.members, expr.BatchSize) {
		s.buffers.batch.Reset()
		for _, member := range members {
			s.buffers.batch.Add(member.activity.Run())
		}
		for i, values := range s.explainBatch() {
			unexplained[i].Values = values
		}
		unexplained = unexplained[len(members):]
	}
	return hits
}
