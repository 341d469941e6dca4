package query

import (
	"cmp"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Compare is negative if hit a comes before b in the request's order. Of two copies of one activity, the one with
// the higher sum comes first.
func (r *Request) Compare(a, b Hit) int {
	if r.Order == Best && a.Sum != b.Sum {
		return cmp.Compare(b.Sum, a.Sum)
	}
	return cmp.Or(b.Compare(a.Position), cmp.Compare(b.Sum, a.Sum))
}

// Merge returns what one index would answer that held the partitions of all the results.
//
// A result that ended early says nothing of what lies beyond its end. The others may have hits there, but a page that
// showed them would pass over the first one's. So the merged result ends where the earliest of them does.
func (r *Request) Merge(results ...Result) Result {
	if len(results) == 1 {
		return results[0]
	}
	var merged Result
	var hits []Hit
	var cutAt *Hit // The best hit at which any result was cut.
	for _, result := range results {
		hits = append(hits, result.Hits...)
		merged.Missing = merged.Missing.With(result.Missing)
		merged.Add(result.Report)
		merged.StoppedAt = newerStop(merged.StoppedAt, result.StoppedAt)
		if result.Cut && len(result.Hits) > 0 {
			merged.Cut = true
			last := &result.Hits[len(result.Hits)-1]
			if cutAt == nil || r.Compare(*last, *cutAt) < 0 {
				cutAt = last
			}
		}
	}
	slices.SortFunc(hits, r.Compare)
	end := slices.IndexFunc(hits, func(hit Hit) bool {
		beyondStop := merged.StoppedAt != nil && hit.Before(*merged.StoppedAt)
		beyondCut := cutAt != nil && r.Compare(hit, *cutAt) > 0
		return beyondStop || beyondCut
	})
	if end >= 0 {
		hits = hits[:end]
	}
	merged.Hits = r.firstOfEachGroup(hits)
	return merged
}

// newerStop takes nil for a search that did not stop early.
func newerStop(a, b *entry.Position) *entry.Position {
	if a == nil || (b != nil && a.Before(*b)) {
		return b
	}
	return a
}

// firstOfEachGroup returns the first hit of each group, up to the request's limit.
func (r *Request) firstOfEachGroup(hits []Hit) (first []Hit) {
	groups := make(map[uint64]bool)
	counts := make(map[string]int)
	for _, hit := range hits {
		var object string // The limit is on all hits together, except for sharers.
		if r.Order == Sharers {
			_, object = hit.Entry.Subject()
		}
		_, group := r.hashes(hit.Entry)
		if !groups[group] && counts[object] < r.Limit {
			groups[group] = true
			counts[object]++
			first = append(first, hit)
		}
	}
	return first
}

// Trim cuts a result down to the request's MaxBytes, and marks it as one that has ended early.
func (r *Request) Trim(result *Result) {
	if r.MaxBytes == 0 || r.Order == Sharers {
		return
	}
	fit := countWithin(result.Hits, r.MaxBytes)
	if fit == len(result.Hits) {
		return
	}
	result.Hits = result.Hits[:fit]
	if r.Order == Best {
		result.Cut = true
	} else {
		result.StoppedAt = new(result.Hits[fit-1].Position)
	}
}

// countWithin returns how many hits fit in some bytes. The first always does, or a chain of pages would stick at it.
func countWithin(hits []Hit, maxBytes int) int {
	bytes := 0
	for i := range hits {
		bytes += hits[i].Bytes()
		if i > 0 && bytes > maxBytes {
			return i
		}
	}
	return len(hits)
}
