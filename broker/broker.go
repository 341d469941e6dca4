// Package broker assembles feeds.
//
// A feed is made when it is read: the viewer's follows name the timelines, the
// index nodes that hold them each return their first activities, and the broker
// merges those into a page. It keeps no state; all that one page needs from the
// one before is in the cursor.
package broker

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/web"
)

// Config is what a broker needs.
type Config struct {
	Index   query.Index
	Now     func() time.Time
	Metrics prometheus.Registerer
}

// maxEntities is the limit on the follows of a viewer, and on an explicit list.
const maxEntities = 100_000

type broker struct {
	Config
}

// Register adds the routes that read feeds.
func Register(mux *web.Mux, config Config) {
	b := &broker{Config: config}
	mux.Handle("GET /v1/feeds/{viewer}", b.serve(parseFeed))
	mux.Handle("POST /v1/feeds/query", b.serve(parseQuery))
	mux.Handle("GET /v1/timelines/{entity}", b.serve(parseTimeline))
}

func (b *broker) serve(parse func(http.ResponseWriter, *http.Request) (*request, error)) web.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		req, err := parse(w, r)
		if err != nil {
			return err
		}
		p, err := b.assemble(r.Context(), req)
		if errors.Is(err, query.ErrUnavailable) {
			return web.NewProblem(http.StatusServiceUnavailable, "%v", err)
		} else if err != nil {
			return err
		}
		p.write(w)
		return nil
	}
}

func (b *broker) assemble(ctx context.Context, req *request) (*page, error) {
	if err := b.resolve(ctx, req); err != nil {
		return nil, err
	}
	limit := req.Limit
	req.Limit++ // One more tells whether this page is the last.
	result, err := b.Index.Search(ctx, &req.Request)
	if err != nil {
		return nil, err
	}
	p := &page{hits: result.Hits, model: "newest"}
	switch {
	case len(p.hits) > limit:
		p.hits = p.hits[:limit]
		p.next = &cursor{before: p.hits[limit-1].Position}
	case result.Horizon != nil:
		p.next = &cursor{before: *result.Horizon}
	}
	return p, nil
}

// resolve completes the request from the viewer's relations.
func (b *broker) resolve(ctx context.Context, req *request) (err error) {
	if req.Viewer.ID == "" {
		return nil
	}
	if req.Viewer.Relations, err = b.Index.Relations(ctx, entity.Named(req.Viewer.ID)); err != nil {
		return err
	}
	if req.followed {
		if req.Entities = req.Viewer.Follows; len(req.Entities) > maxEntities {
			return web.NewProblem(http.StatusUnprocessableEntity,
				"the viewer follows %d entities and the limit is %d; unfollow some", len(req.Entities), maxEntities)
		}
	}
	req.Entities = req.Entities.Without(req.Viewer.Hidden)
	return nil
}
