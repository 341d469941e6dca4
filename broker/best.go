package broker

import (
	"context"
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

const (
	// maxSeen bounds how deep a feed is ranked. It keeps a cursor within the 8 KB that proxies allow a URL.
	maxSeen = 1000
	// maxRounds bounds the searches for activities that keep the diversity rules.
	maxRounds = 3
	// maxSharers is how many others an item lists.
	maxSharers = 20
)

// addBest fills the page with the best activities that the chain has not shown.
func (p *page) addBest(ctx context.Context) error {
	ask := p.Request
	ask.Order = query.Best
	ask.Since = p.windowStart(p.Now)
	ask.Limit = p.Limit + 1
	if len(p.Model.Diversity) > 0 {
		ask.Limit += p.Limit
	}
	pool, err := p.index.Search(ctx, &ask)
	if err != nil {
		return err
	}
	ask.Trim(&pool)
	hits, blocked := diversify(pool.Hits, p.Model.Diversity, p.Limit)
	// A few actors may hold all the top places. Then the variety is further down.
	for found, round := len(pool.Hits), 1; len(blocked) > 0 && found == ask.Limit && round < maxRounds; round++ {
		ask.Avoid, ask.Entities = append(ask.Avoid, blocked...), ask.Entities.In(entity.Everywhere.Without(pool.Missing))
		others, err := p.index.Search(ctx, &ask)
		if err != nil {
			return err
		}
		all := ask
		all.Limit = math.MaxInt
		found = len(others.Hits)
		pool = all.Merge(pool, others)
		ask.Trim(&pool)
		hits, blocked = diversify(pool.Hits, p.Model.Diversity, p.Limit)
	}
	fit := 0
	for fit < len(hits) && p.See(hits[fit].Entry, maxSeen) {
		fit++
	}
	p.report.Add(pool.Report)
	p.miss(pool.Missing)
	p.more = fit == len(hits) && (len(pool.Hits) > fit || pool.Cut || p.partial)
	p.cursor.pastRanked = !p.more
	return p.addWithSharers(ctx, hits[:fit], ask.Since, p.Before)
}

// windowStart returns the time of the oldest candidate, for a window that ends at the given time.
func (p *page) windowStart(end int64) int64 {
	if start := end - int64(p.Model.Window); start < end {
		return max(start, p.Since)
	}
	return p.Since
}

// diversify fills each place with the best hit that keeps the rules or, if none
// does, with the best of all. It returns the keys that were in the way at the first such place.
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
		if next < 0 && blocked == nil {
			blocked = full
		}
		next = max(next, 0)
		hits = append(hits, pool[next])
		pool = slices.Delete(pool, next, next+1)
	}
	return hits, blocked
}

// fullKeys returns the keys that the next hit must not have.
func fullKeys(hits []query.Hit, rules []ranking.Rule) (full []uint64) {
	counts := make(map[uint64]int)
	for i, rule := range rules {
		for _, hit := range hits[max(len(hits)-rule.Within+1, 0):] {
			key := hit.Keys[i]
			counts[key]++
			if key != 0 && counts[key] == rule.Max {
				full = append(full, key)
			}
		}
	}
	return full
}

// addWithSharers adds hits, each with who else has shared its object within the given times.
//
// That takes a second search, because a node can't tell from its own scores which objects will make the page.
func (p *page) addWithSharers(ctx context.Context, hits []query.Hit, since int64, before entry.Position) error {
	items := p.add(hits)
	ask := p.Request
	ask.Order = query.Sharers
	ask.Since = since
	ask.Before = before
	ask.Limit = maxSharers + 1
	ask.Seen = nil
	ask.Explain = false
	byObject := make(map[string]*item)
	for i := range items {
		if _, object := items[i].Entry.Subject(); object != "" && p.Model.Dedupe {
			byObject[object], ask.Objects = &items[i], append(ask.Objects, object)
		}
	}
	if len(ask.Objects) == 0 {
		return nil
	}
	result, err := p.index.Search(ctx, &ask)
	for _, hit := range result.Hits {
		key, object := hit.Entry.Subject()
		it := byObject[object]
		sharer, _ := key.Split()
		if actor, _ := it.Key.Split(); sharer != actor && len(it.sharers) < maxSharers {
			it.sharers = append(it.sharers, sharer)
		}
	}
	p.partial = p.partial || !result.Missing.Empty()
	return err
}
