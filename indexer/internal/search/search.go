// Package search answers a broker's request from the index, beside the data.
package search

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/expr"
	"github.com/tideline-feed/tideline/internal/model"
	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/record"
)

// A search looks at about a million activities at most, and at fewer if its
// expressions are costly. What it leaves is for the next page.
const (
	budget           = 1 << 25 // In the steps of package expr.
	stepsPerActivity = 32
)

// A search is one attempt at a request.
type search struct {
	*query.Request
	ctx      context.Context
	view     *index.View
	filter   *expr.Evaluator // Nil without a filter, as scorer is without a model.
	scorer   *model.Scorer
	examined int
	extent   expr.Extent
	*workspace
}

// A workspace is the memory that one search hands on to the next.
type workspace struct {
	entities []*index.Entity
	origins  []expr.Origin
	merge    merge
	spans    []span
	blobs    []*record.Blob
	batch    expr.Batch
	keys     []uint64
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// Run answers a request.
func Run(ctx context.Context, ix *index.Index, request *query.Request) (result query.Result, _ error) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	err := ix.Read(func(view *index.View) (err error) {
		s := &search{Request: request, ctx: ctx, view: view, workspace: w}
		if s.Filter != nil {
			s.filter = s.Filter.Bind(s.Scope())
		}
		if s.Model != nil {
			s.scorer = s.Model.Bind(s.Scope())
		}
		if err := s.findEntities(); err != nil {
			return err
		}
		switch s.Order {
		case query.Best:
			result.Hits, err = s.best()
		case query.Sharers:
			result.Hits, err = s.sharers()
		default:
			result, err = s.newest()
		}
		return err
	})
	return result, err
}

func (s *search) findEntities() error {
	s.entities, s.origins = s.entities[:0], s.origins[:0]
	for refs := range slices.Chunk(s.Entities, 256) {
		start := len(s.entities)
		s.entities = slices.Grow(s.entities, len(refs))[:start+len(refs)]
		if err := cmp.Or(s.ctx.Err(), s.view.Entities(refs, s.entities[start:])); err != nil {
			return err
		}
	}
	s.entities = slices.DeleteFunc(s.entities, func(e *index.Entity) bool { return e == nil || len(e.Timelines) == 0 || e.Newest < s.Since })
	return nil
}

// origin returns an entity as expressions see it, or nil if the request has none.
func (s *search) origin(e *index.Entity) *expr.Origin {
	if s.filter == nil && s.scorer == nil {
		return nil
	}
	s.origins = append(s.origins, expr.Origin{Entity: e.Name, Affinity: s.Affinity[e.Name], Features: e})
	return &s.origins[len(s.origins)-1]
}

func (s *search) wants(verb string) bool { return len(s.Verbs) == 0 || slices.Contains(s.Verbs, verb) }

// visible reports whether the viewer may see an activity.
func (s *search) visible(a expr.Subject) bool {
	if !a.Blob.Rows()[a.Row].Restricted && len(s.Viewer.Hidden) == 0 {
		return true
	}
	fields := a.Blob.Entry(a.Row).Fields()
	return s.Viewer.Sees(&fields)
}

// admits reports whether the viewer may see an activity, and asks for it.
func (s *search) admits(a expr.Subject) bool {
	return s.visible(a) && (s.filter == nil || s.filter.Matches(a))
}

// exhausted reports whether the search has used up its budget.
func (s *search) exhausted() bool {
	steps := s.examined * stepsPerActivity
	if s.filter != nil {
		steps += s.filter.Cost()
	}
	if s.scorer != nil {
		steps += s.scorer.Cost()
	}
	return steps >= budget
}

func (s *search) hit(a expr.Subject, sum float64) query.Hit {
	entry := a.Blob.Entry(a.Row)
	hit := query.Hit{Position: entry.Position(), Entry: entry, Sum: sum}
	if s.Order == query.Best {
		hit.Keys = s.scorer.AppendKeys(nil, a)
	}
	if s.Explain && s.scorer != nil {
		hit.Values = s.scorer.Values(a)
	}
	return hit
}
