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
	room := p.Limit - len(p.items)
	ask := p.Request
	if p.MaxBytes > 0 {
		ask.MaxBytes = max(p.MaxBytes-p.bytes, 1)
	}
	ask.Limit = room + 1 // One more tells whether this page is the last.
	result, err := p.searchBookmarks(ctx, &ask)
	if err != nil {
		return err
	}
	ask.Trim(&result)
	p.report.Add(result.Report)
	hits := result.Hits
	reached := entry.Position{Time: math.MinInt64}
	switch {
	case len(hits) > room && room == 0:
		hits = nil
		reached = entry.End
		p.more = true
	case len(hits) > room:
		hits, reached, p.more = hits[:room], hits[room-1].Position, true
	case result.StoppedAt != nil:
		reached = *result.StoppedAt
		p.more = true
	}
	hits = slices.DeleteFunc(hits, p.shownBefore)
	p.cursor.advance(reached, result.Missing)
	p.miss(result.Missing)
	if p.Model == nil || len(hits) == 0 {
		p.add(hits)
		return nil
	}
	for _, hit := range hits {
		if _, object := hit.Entry.Subject(); object != "" && p.Model.Dedupe {
			p.See(hit.Entry, maxSeen) // Without room, the object may come again further down.
		}
	}
	return p.addWithSharers(ctx, hits, p.windowStart(hits[len(hits)-1].Time), entry.Position{Time: hits[0].Time + 1})
}

// searchBookmarks reads each partition from where the cursor has it.
func (p *page) searchBookmarks(ctx context.Context, ask *query.Request) (query.Result, error) {
	results := make([]query.Result, len(p.cursor.bookmarks))
	for i, mark := range p.cursor.bookmarks {
		part := *ask
		part.Entities = ask.Entities.In(mark.partitions)
		if mark.before.Before(part.Before) {
			part.Before = mark.before
		}
		var err error
		results[i], err = p.index.Search(ctx, &part)
		if err != nil {
			return query.Result{}, err
		}
	}
	return ask.Merge(results...), nil
}

// shownBefore reports whether a hit, from a partition that was missing from an
// earlier page, was on that page by way of another entity.
func (p *page) shownBefore(hit query.Hit) bool {
	if len(p.cursor.bookmarks) == 1 {
		return false
	}
	f := hit.Entry.Fields()
	return slices.ContainsFunc(append(slices.Collect(f.About.All()), f.Actor), func(name string) bool {
		return p.Entities.Has(name) && p.cursor.passed(entity.Named(name).Partition, hit.Position)
	})
}
