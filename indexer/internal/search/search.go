// Package search answers a broker's request from one node's index, beside the data.
//
// There are three kinds of search:
//
//   - newest merges timelines in the order of time (newest.go, merge.go, stop.go);
//   - best ranks a model's candidates (candidates.go, best.go, top.go);
//   - sharers finds, among those candidates, who else has shared some objects (sharers.go).
//
// A search runs on its caller's goroutine and takes no lock, since what it reads from the index never changes. It
// returns no activity that the viewer may not see. Its work is bounded (budget.go). Of how a model computes, it knows
// only [ranking.Scorer] (scoring.go).
package search

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

// A search is one attempt at a request, on one view of the index. It belongs to one goroutine.
type search struct {
	request *query.Request
	view    *index.View
	buffers *buffers
	budget  budget

	filter *expr.Evaluator // Nil if the request has no filter.
	scorer ranking.Scorer  // Nil if the request has no model.
	rules  ranking.BoundRules
	// sample is the activity of some hit, and so one that a warning may quote to the viewer.
	sample expr.Subject
}

// buffers are the memory that one search hands on to the next. Each is emptied by the step that uses it.
type buffers struct {
	// entities are those of the request that have any activity that is new enough.
	entities []*index.Entity
	origins  []expr.Origin
	merge    merge
	spans    []span
	// extent is that of the blob at hand. It is here because what is passed to an interface can't stay on the stack.
	extent expr.Extent
	// batch has the activities that wait to be scored. In a search for the newest, hitOf has the hit of each.
	batch expr.Batch
	hitOf []int
	blobs []*entry.Blob
	keys  []uint64
}

var bufferPool = sync.Pool{New: func() any { return new(buffers) }}

// A binder returns a model's scorer for one request.
type binder func(*ranking.Model, expr.Scope) ranking.Scorer

// Run answers a request. It ends soon after its context does.
func Run(ctx context.Context, ix *index.Index, request *query.Request) (query.Result, error) {
	return run(ctx, ix, request, (*ranking.Model).Bind)
}

func run(ctx context.Context, ix *index.Index, request *query.Request, bind binder) (query.Result, error) {
	memory := bufferPool.Get().(*buffers)
	defer bufferPool.Put(memory)
	// The index calls a second time if a blob was replaced meanwhile. Both attempts have the same deadline.
	deadline := time.Now().Add(cmp.Or(request.TimeLimit, defaultTimeLimit))
	var result query.Result
	err := ix.Read(func(view *index.View) (err error) {
		s := &search{request: request, view: view, buffers: memory, budget: budget{ctx: ctx, deadline: deadline}}
		result, err = s.answer(bind)
		return err
	})
	return result, err
}

func (s *search) answer(bind binder) (query.Result, error) {
	s.bindExpressions(bind)
	result, err := s.find()
	if s.budget.err != nil {
		return query.Result{}, s.budget.err
	}
	if err != nil {
		return query.Result{}, err
	}
	// A search for sharers follows one for a page, which has reported on the same expressions.
	if s.request.Order != query.Sharers {
		s.request.Trim(&result)
		s.reportOutcomes(&result.Report)
	}
	return result, nil
}

func (s *search) bindExpressions(bind binder) {
	if filter := s.request.Filter; filter != nil {
		s.filter = filter.Bind(s.request.Scope())
	}
	if model := s.request.Model; model != nil {
		scope := s.request.Scope()
		scope.Ended = s.budget.checkClock
		s.scorer = bind(model, scope)
		s.rules = model.BindRules(scope)
	}
}

func (s *search) find() (query.Result, error) {
	if err := s.loadEntities(); err != nil {
		return query.Result{}, err
	}
	switch s.request.Order {
	case query.Newest:
		return s.newest()
	case query.Best:
		return s.best()
	case query.Sharers:
		return s.sharers()
	default:
		return query.Result{}, fmt.Errorf("unknown order %d", s.request.Order)
	}
}

func (s *search) reportOutcomes(report *query.Report) {
	if s.filter != nil {
		report.Filter = s.filter.Outcome()
	}
	if s.scorer != nil {
		report.Model = s.rules.AppendOutcomes(s.scorer.Outcomes(s.sample))
	}
}

// entitiesPerLoad is how many entities are looked up between two checks of the clock.
const entitiesPerLoad = 256

// loadEntities fills the buffer of entities.
func (s *search) loadEntities() error {
	s.buffers.origins = s.buffers.origins[:0]
	entities := s.buffers.entities[:0]
	for refs := range slices.Chunk(s.request.Entities, entitiesPerLoad) {
		if err := s.budget.ctx.Err(); err != nil {
			return err
		}
		start := len(entities)
		entities = slices.Grow(entities, len(refs))[:start+len(refs)]
		if err := s.view.Entities(refs, entities[start:]); err != nil {
			return err
		}
		if start == 0 {
			continue // Most requests need one load, which is too short to be worth a look at the clock.
		}
		if failed := s.budget.checkClock(); failed {
			return s.budget.err
		}
	}
	since := s.request.Since
	s.buffers.entities = slices.DeleteFunc(entities, func(e *index.Entity) bool {
		return e == nil || len(e.Timelines) == 0 || e.Newest < since
	})
	return nil
}

// loadBlob checks the clock before it goes to the store, which takes far longer than the steps that are counted.
func (s *search) loadBlob(e *index.Entity, verb string, link *timeline.Link) (*entry.Blob, error) {
	if link.Blob() == nil {
		if failed := s.budget.checkClock(); failed {
			return nil, s.budget.err
		}
	}
	return s.view.Blob(e, verb, link)
}

// origin returns an entity as expressions see it, or nil if the request has no expressions.
func (s *search) origin(e *index.Entity) *expr.Origin {
	if s.filter == nil && s.scorer == nil {
		return nil
	}
	origin := expr.Origin{Entity: e.Name, Affinity: s.request.Affinity[e.Name], Features: e}
	s.buffers.origins = append(s.buffers.origins, origin)
	return &s.buffers.origins[len(s.buffers.origins)-1]
}

func (s *search) wantsVerb(verb string) bool {
	return len(s.request.Verbs) == 0 || slices.Contains(s.request.Verbs, verb)
}

// visible reports whether the viewer may see an activity. It decodes the activity only if some rule could hide it.
func (s *search) visible(activity expr.Subject) bool {
	viewer := &s.request.Viewer
	if !activity.Blob.Rows()[activity.Row].Restricted && len(viewer.Hidden) == 0 {
		return true
	}
	fields := activity.Entry().Fields()
	return viewer.Sees(&fields)
}

func (s *search) passesFilter(activity expr.Subject) bool {
	return s.filter == nil || s.filter.Matches(activity)
}

func newHit(activity expr.Subject, sum float64) query.Hit {
	encoded := activity.Entry()
	return query.Hit{Position: encoded.Position(), Entry: encoded, Sum: sum}
}
