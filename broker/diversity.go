package broker

import (
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

// diversify fills each place of a page with the best hit of the pool that keeps the rules. Where none does, it takes
// the best of all. It also returns the keys that were in the way at the first such place.
func diversify(pool []query.Hit, rules []ranking.Rule, limit int) (hits []query.Hit, blocked []uint64) {
	if len(rules) == 0 {
		return pool[:min(limit, len(pool))], nil
	}
	pool = slices.Clone(pool)
	for len(hits) < limit && len(pool) > 0 {
		full := fullKeys(hits, rules)
		next := slices.IndexFunc(pool, func(hit query.Hit) bool {
			return !slices.ContainsFunc(hit.Keys, func(key uint64) bool { return slices.Contains(full, key) })
		})
		if next < 0 {
			next = 0
			if blocked == nil {
				blocked = full
			}
		}
		hits = append(hits, pool[next])
		pool = slices.Delete(pool, next, next+1)
	}
	return hits, blocked
}

// fullKeys returns the keys that the next hit must not have, because the last hits have them as often as a rule allows.
func fullKeys(hits []query.Hit, rules []ranking.Rule) (full []uint64) {
	counts := make(map[uint64]int)
	for i, rule := range rules {
		recent := hits[max(len(hits)-rule.Within+1, 0):]
		for _, hit := range recent {
			key := hit.Keys[i]
			counts[key]++
			if key != 0 && counts[key] == rule.Max {
				full = append(full, key)
			}
		}
	}
	return full
}
