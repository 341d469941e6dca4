package query

import (
	"cmp"
	"slices"
)

// Compare is negative if hit a comes before b in the request's order.
func (r *Request) Compare(a, b Hit) int {
	if r.Order == Best && a.Sum != b.Sum {
		return cmp.Compare(b.Sum, a.Sum)
	}
	return cmp.Or(b.Compare(a.Position), cmp.Compare(b.Sum, a.Sum))
}

// Merge returns what one index would answer that held the partitions of all the results.
func (r *Request) Merge(results ...Result) (merged Result) {
	if len(results) == 1 {
		return results[0]
	}
	var hits []Hit
	var floor *Hit // The best hit at which any result was cut. What ranks below it may have gaps.
	for _, result := range results {
		hits = append(hits, result.Hits...)
		merged.Missing = merged.Missing.With(result.Missing)
		if h := result.StoppedAt; h != nil && (merged.StoppedAt == nil || merged.StoppedAt.Before(*h)) {
			merged.StoppedAt = h
		}
		if result.Cut && len(result.Hits) > 0 {
			merged.Cut = true
			if last := &result.Hits[len(result.Hits)-1]; floor == nil || r.Compare(*last, *floor) < 0 {
				floor = last
			}
		}
		merged.Add(result.Report)
	}
	slices.SortFunc(hits, r.Compare)
	groups := make(map[uint64]bool)
	counts := make(map[string]int)
	for _, hit := range hits {
		if merged.StoppedAt != nil && hit.Before(*merged.StoppedAt) || floor != nil && r.Compare(hit, *floor) > 0 {
			break
		}
		var object string // The limit is on all hits together, except for sharers.
		if r.Order == Sharers {
			_, object = hit.Entry.Subject()
		}
		if _, group := r.marks(hit.Entry); !groups[group] && counts[object] < r.Limit {
			groups[group] = true
			merged.Hits = append(merged.Hits, hit)
			counts[object]++
		}
	}
	return merged
}

// Trim cuts a result down to the request's MaxBytes.
func (r *Request) Trim(result *Result) {
	if r.MaxBytes == 0 || r.Order == Sharers {
		return
	}
	bytes := 0
	for i := range result.Hits {
		bytes += result.Hits[i].Bytes()
		if i == 0 || bytes <= r.MaxBytes {
			continue
		}
		result.Hits = result.Hits[:i]
		if r.Order == Best {
			result.Cut = true
		} else {
			result.StoppedAt = new(result.Hits[i-1].Position)
		}
		return
	}
}
