// Package search answers a broker's request from the index, beside the data.
package search

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

// A search is one attempt at a request.
type search struct {
	*query.Request
	ctx    context.Context
	view   *index.View
	filter *expr.Evaluator // Nil without a filter, as scorer is without a model.
	scorer *ranking.Scorer
	extent expr.Extent
	// sample is the activity of some hit, and so one that the viewer may see.
	sample expr.Subject
	*workspace

	// examined counts the activities that have been looked at. A search for the newest counts the hidden ones apart.
	examined, hidden int
	deadline         time.Time
	lastGlance       int
	// spent is set once the search is out of steps or time, and err once it is not to answer at all.
	spent bool
	err   error
}

// A workspace is the memory that one search hands on to the next.
type workspace struct {
	entities []*index.Entity
	origins  []expr.Origin
	merge    merge
	spans    []span
	blobs    []*entry.Blob
	batch    expr.Batch
	keys     []uint64
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// Run answers a request. It ends soon after its context does.
func Run(ctx context.Context, ix *index.Index, request *query.Request) (result query.Result, _ error) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	deadline := time.Now().Add(cmp.Or(request.Patience, defaultPatience))
	err := ix.Read(func(view *index.View) (err error) {
		s := &search{Request: request, ctx: ctx, view: view, workspace: w, deadline: deadline}
		result, err = s.run()
		return cmp.Or(s.err, err)
	})
	return result, err
}

func (s *search) run() (result query.Result, err error) {
	if s.Filter != nil {
		s.filter = s.Filter.Bind(s.Scope())
	}
	if s.Model != nil {
		scope := s.Scope()
		scope.Ended = s.ended
		s.scorer = s.Model.Bind(scope)
	}
	if err := s.findEntities(); err != nil {
		return result, err
	}
	switch s.Order {
	case query.Best:
		result, err = s.best()
	case query.Sharers:
		result.Hits, err = s.sharers()
		return result, err
	default:
		result, err = s.newest()
	}
	s.Trim(&result)
	if s.filter != nil {
		result.Filter = s.filter.Outcome()
	}
	if s.scorer != nil && s.err == nil {
		result.Model = s.scorer.Outcomes(s.sample)
	}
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
		if start > 0 && s.ended() {
			return s.err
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

func (s *search) hit(a expr.Subject, sum float64) query.Hit {
	s.sample = a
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
