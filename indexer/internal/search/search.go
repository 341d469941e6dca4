// Package search answers a broker's request from the index, beside the data.
package search

import (
	"context"
	"slices"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/record"
)

// maxExamined bounds the work of one search. One that reaches it says how far
// it got, and the next page goes on from there.
const maxExamined = 1 << 20

// A search is one attempt at a request.
type search struct {
	*query.Request
	ctx      context.Context
	view     *index.View
	entities []*index.Entity
	fields   record.Fields
}

// Run answers a request.
func Run(ctx context.Context, ix *index.Index, request *query.Request) (result query.Result, _ error) {
	err := ix.Read(func(view *index.View) (err error) {
		s := &search{Request: request, ctx: ctx, view: view}
		if err := s.findEntities(); err != nil {
			return err
		}
		result, err = s.newest()
		return err
	})
	return result, err
}

func (s *search) findEntities() error {
	s.entities = make([]*index.Entity, 0, len(s.Entities))
	for i, ref := range s.Entities {
		if i%1024 == 0 && s.ctx.Err() != nil {
			return s.ctx.Err()
		}
		e, err := s.view.Entity(ref)
		if err != nil {
			return err
		}
		if e != nil && len(e.Timelines) > 0 && e.Newest >= s.Since {
			s.entities = append(s.entities, e)
		}
	}
	return nil
}

func (s *search) wants(verb string) bool { return len(s.Verbs) == 0 || slices.Contains(s.Verbs, verb) }

// admits reports whether the viewer may see an entry.
func (s *search) admits(blob *record.Blob, row int) bool {
	if !blob.Rows()[row].Restricted && len(s.Viewer.Hidden) == 0 {
		return true
	}
	blob.Entry(row).Read(&s.fields)
	return s.Viewer.Sees(&s.fields)
}
