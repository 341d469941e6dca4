package broker

import (
	"context"
	"math"
	"slices"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// addNewest fills the rest of the page in the order of time.
func (p *page) addNewest(ctx context.Context) error {
	room := p.query.Limit - len(p.items)
	ask := *p.query
	if ask.MaxBytes > 0 {
		ask.MaxBytes = max(ask.MaxBytes-p.bytes, 1)
	}
	ask.Limit = room + 1 // One more tells whether this page is the last.
	result, err := p.searchResumePoints(ctx, &ask)
	if err != nil {
		return err
	}
	ask.Trim(&result)
	p.report.Add(result.Report)

	hits, reached, more := fitNewest(&result, room)
	p.more = p.more || more
	hits = slices.DeleteFunc(hits, p.shownBefore) // This asks the cursor, so it comes before that moves.
	p.cursor.advance(reached, result.Missing)
	p.miss(result.Missing)
	if p.query.Model == nil || len(hits) == 0 {
		p.add(hits)
		return nil
	}
	for _, hit := range hits {
		if p.dedupedObject(hit) != "" {
			p.query.See(hit.Entry, maxSeen) // Without room, the object may come again further down.
		}
	}
	since := p.windowStart(hits[len(hits)-1].Time)
	return p.addWithSharers(ctx, hits, since, entry.Position{Time: hits[0].Time + 1})
}

// fitNewest returns the hits that a page has room for, the position that it has then read down to, and whether any
// activities may lie beyond that.
func fitNewest(result *query.Result, room int) (hits []query.Hit, reached entry.Position, more bool) {
	switch {
	case len(result.Hits) > room && room == 0: // Ranked items have filled the page.
		return nil, entry.End, true
	case len(result.Hits) > room:
		return result.Hits[:room], result.Hits[room-1].Position, true
	case result.StoppedAt != nil:
		return result.Hits, *result.StoppedAt, true
	default:
		return result.Hits, entry.Position{Time: math.MinInt64}, false
	}
}

// searchResumePoints reads each partition from where the cursor has it.
func (p *page) searchResumePoints(ctx context.Context, ask *query.Request) (query.Result, error) {
	results := make([]query.Result, len(p.cursor.resumePoints))
	for i, point := range p.cursor.resumePoints {
		part := *ask
		part.Entities = ask.Entities.In(point.partitions)
		if point.before.Before(part.Before) {
			part.Before = point.before
		}
		result, err := p.index.Search(ctx, &part)
		if err != nil {
			return query.Result{}, err
		}
		results[i] = result
	}
	return ask.Merge(results...), nil
}

// shownBefore reports whether a hit was on an earlier page by way of another entity. That can only be if the hit comes
// from a partition that was missing from that page.
func (p *page) shownBefore(hit query.Hit) bool {
	if len(p.cursor.resumePoints) == 1 {
		return false
	}
	fields := hit.Entry.Fields()
	filedUnder := append(slices.Collect(fields.About.All()), fields.Actor)
	return slices.ContainsFunc(filedUnder, func(name string) bool {
		return p.query.Entities.Has(name) && p.cursor.passed(entity.Named(name).Partition, hit.Position)
	})
}
