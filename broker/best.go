package broker

import (
	"context"
	"math"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

const (
	// maxSeen bounds how deep a feed is ranked. It keeps a cursor within the 8 KB that proxies allow a URL.
	maxSeen = 1000
	// maxRounds bounds the searches for activities that keep the diversity rules.
	maxRounds = 3
)

// addBest fills the page with the best activities that the chain has not shown, and ends the ranked phase if there
// are no more.
func (p *page) addBest(ctx context.Context) error {
	since := p.windowStart(p.query.Now)
	hits, pool, err := p.searchBest(ctx, since)
	if err != nil {
		return err
	}
	// What the cursor has no room to remember can't be shown, since it would come again.
	shown := 0
	for _, hit := range hits {
		if remembered := p.query.See(hit.Entry, maxSeen); !remembered {
			break
		}
		shown++
	}
	p.report.Add(pool.Report)
	p.miss(pool.Missing)
	cursorIsFull := shown < len(hits)
	candidatesLeft := len(pool.Hits) > shown || pool.Cut || p.partial
	p.more = candidatesLeft && !cursorIsFull
	p.cursor.pastRanked = !p.more
	return p.addWithSharers(ctx, hits[:shown], since, p.query.Before)
}

// searchBest returns the hits for the page, in their order, and the pool that they were chosen from.
//
// The pool has one more than a page, to tell whether any are left, and under diversity rules a second page to choose
// from. A few actors may hold all those places. Then the variety is further down, and it searches again without the
// keys that were in the way.
func (p *page) searchBest(ctx context.Context, since int64) ([]query.Hit, query.Result, error) {
	rules := p.query.Model.Diversity
	ask := *p.query
	ask.Order = query.Best
	ask.Since = since
	ask.Limit = p.query.Limit + 1
	if len(rules) > 0 {
		ask.Limit += p.query.Limit
	}
	var pool query.Result
	for round := 1; ; round++ {
		found, err := p.index.Search(ctx, &ask)
		if err != nil {
			return nil, query.Result{}, err
		}
		if round == 1 {
			ask.Trim(&found)
			pool = found
		} else {
			pool = mergeAll(ask, pool, found)
			ask.Trim(&pool)
		}
		hits, blocked := diversify(pool.Hits, rules, p.query.Limit)
		mayBeMore := len(found.Hits) == ask.Limit
		if len(blocked) == 0 || !mayBeMore || round == maxRounds {
			return hits, pool, nil
		}
		ask.Avoid = append(ask.Avoid, blocked...)
		ask.Entities = ask.Entities.In(entity.Everywhere.Without(pool.Missing))
	}
}

// mergeAll merges results with no regard for the request's limit.
func mergeAll(ask query.Request, results ...query.Result) query.Result {
	ask.Limit = math.MaxInt
	return ask.Merge(results...)
}

// windowStart returns the time of the oldest candidate, for a window that ends at the given time.
func (p *page) windowStart(end int64) int64 {
	start := end - int64(p.query.Model.Window)
	if overflowed := start >= end; overflowed {
		return p.query.Since
	}
	return max(start, p.query.Since)
}
