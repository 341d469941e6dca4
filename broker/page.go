package broker

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A page is a feed's answer. It belongs to the goroutine of its request.
type page struct {
	index query.Index
	// query is what every search for the page starts from. It and the cursor are the request's. While the page is
	// filled, the cursor and the query's Seen move on to where the next page starts.
	query  *query.Request
	cursor *cursor

	items []item
	// bytes are those of the items, and report is that of the searches that found them.
	bytes  int
	report query.Report
	// more is set unless this is the last page, and partial if some partition did not answer.
	more, partial bool
}

type item struct {
	hit query.Hit
	// sharers are the other actors who have an activity on the same object.
	sharers []string
}

// assemble makes the page that a request asks for. With an error, it returns the page as far as it got.
func assemble(ctx context.Context, index query.Index, req *request) (*page, error) {
	p := &page{index: index, query: &req.query, cursor: &req.cursor}
	err := p.applyRelations(ctx, req.followed)
	if errors.Is(err, query.ErrNoAnswer) { // Without the viewer's blocks, nothing is safe to show.
		p.miss(entity.Everywhere)
		return p, nil
	}
	if err != nil {
		return p, err
	}
	return p, p.fill(ctx)
}

// fill adds the items. The page on which the ranked phase ends goes on with the newest.
func (p *page) fill(ctx context.Context) error {
	model := p.query.Model
	if model == nil {
		return p.addNewest(ctx)
	}
	if !p.cursor.pastRanked {
		if err := p.addBest(ctx); err != nil {
			return err
		}
	}
	if p.cursor.pastRanked && model.Then != "end" {
		return p.addNewest(ctx)
	}
	return nil
}

// applyRelations completes the query from the viewer's relations. If followed is set, they give its entities too.
func (p *page) applyRelations(ctx context.Context, followed bool) error {
	viewer := &p.query.Viewer
	if viewer.ID == "" {
		return nil
	}
	relations, err := p.index.Relations(ctx, entity.Named(viewer.ID))
	if err != nil {
		return err
	}
	viewer.Relations = relations
	if followed {
		p.query.Entities = viewer.Follows
		if len(viewer.Follows) > maxEntities {
			return api.NewProblem(http.StatusUnprocessableEntity,
				"the viewer follows %d entities and the limit is %d; unfollow some", len(viewer.Follows), maxEntities)
		}
	}
	if viewer.SeesAll {
		viewer.Hidden = nil
	}
	hidden := viewer.Hidden
	if !followed && hidden.Has(viewer.ID) { // Actors always see their own activities, even if they mute themselves.
		hidden = hidden.Without(entity.NewSet(viewer.ID))
	}
	p.query.Entities = p.query.Entities.Without(hidden)
	return nil
}

// add returns the items that it has added.
func (p *page) add(hits []query.Hit) []item {
	p.items = slices.Grow(p.items, len(hits))
	for _, hit := range hits {
		p.items = append(p.items, item{hit: hit})
		p.bytes += hit.Bytes()
	}
	return p.items[len(p.items)-len(hits):]
}

// miss records that partitions did not answer, and so may hold more.
func (p *page) miss(partitions entity.PartitionSet) {
	if partitions.Empty() {
		return
	}
	p.more = true
	p.partial = true
	// A later search for this page would wait for them as long again.
	p.query.Entities = p.query.Entities.In(entity.Everywhere.Without(partitions))
}
