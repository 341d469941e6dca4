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
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Config is what a broker needs.
type Config struct {
	Index   query.Index
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Catalog *catalog.Catalog
	// Watches name the viewers whose requests go into the Journal.
	Watches    *catalog.Shelf[viewertrace.Watch]
	Journal    *viewertrace.Journal
	MaxQueries int
	// PageBytes is the memory for the pages that are being made or sent.
	PageBytes int64
	// Patience is how long an index node may search before it answers with what it has.
	Patience time.Duration
	Now      func() time.Time
	Metrics  prometheus.Registerer
}

// maxEntities is the limit on the follows of a viewer, and on an explicit list.
const maxEntities = 100_000

// A Broker serves the routes that read feeds, and those of models and experiments.
type Broker struct {
	config    Config
	models    *models
	exposures *exposures
	metrics   *metrics
	limit     *query.Limit
	allowance allowance
	pages     *atomic.Int64
}

// New returns a broker, which the caller closes.
func New(config Config) (b *Broker, err error) {
	b = &Broker{config: config, metrics: newMetrics(config.Metrics), limit: query.NewLimit(config.MaxQueries, "broker", config.Metrics)}
	b.allowance.total = config.PageBytes
	b.pages = config.Roster.Counter("pages")
	b.models, err = newModels(config.Catalog)
	if err != nil {
		return nil, err
	}
	b.exposures, err = newExposures(config.Kafka, config.Metrics)
	return b, err
}

// Close gives Kafka a moment to take the last exposures.
func (b *Broker) Close() { kafka.FlushAndClose(b.exposures.producer) }

// Register adds the routes.
func (b *Broker) Register(mux *api.Mux) {
	mux.Handle("GET /v1/feeds/{viewer}", b.serve(parseFeed))
	mux.Handle("POST /v1/feeds/query", b.serve(parseQuery))
	mux.Handle("GET /v1/timelines/{entity}", b.serve(parseTimeline))
	mux.Handle("POST /v1/admin/feeds/query", b.serve(parseModeratorsQuery))
	b.models.register(mux)
}

func (b *Broker) serve(parse func(http.ResponseWriter, *http.Request) (*request, error)) api.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		start := b.config.Now()
		req, err := parse(w, r)
		if err == nil {
			err = req.vouch(auth.ViewerOf(r.Context()))
		}
		if err != nil {
			return err
		}
		body, err := b.render(r.Context(), req, start)
		if slices.ContainsFunc(passingErrors, func(passing error) bool { return errors.Is(err, passing) }) {
			return api.NewProblem(http.StatusServiceUnavailable, "%v", err)
		} else if err != nil {
			return err
		}
		defer b.allowance.endSending(cap(*body))
		send(w, body)
		return nil
	}
}

// passingErrors are those after which it is worth asking again.
var passingErrors = []error{query.ErrUnavailable, query.ErrOverloaded, query.ErrTooSlow, errUnreadPages}

// render returns a page as JSON, which counts as being sent. Nothing else of the page is kept for a slow client.
func (b *Broker) render(ctx context.Context, req *request, start time.Time) (*[]byte, error) {
	if err := b.limit.Enter(); err != nil {
		return nil, err
	}
	defer b.limit.Leave()
	req.Patience = b.config.Patience
	req.MaxBytes = b.allowance.startMaking()
	defer b.allowance.endMaking(req.MaxBytes)
	p, err := b.answer(ctx, req, start)
	if err != nil {
		return nil, err
	}
	body := p.render()
	if err := b.allowance.startSending(cap(*body)); err != nil {
		return nil, err
	}
	b.pages.Add(1)
	b.metrics.observe(p, b.config.Now().Sub(start))
	b.exposures.report(p, start)
	return body, nil
}

func (b *Broker) answer(ctx context.Context, req *request, now time.Time) (*page, error) {
	if err := req.compileFilter(ctx); err != nil {
		return nil, err
	}
	if req.cursor.now == 0 {
		req.cursor.now = min(now.UnixNano(), req.Before.Time)
	}
	req.Now = req.cursor.now
	if err := b.models.choose(req); err != nil {
		return nil, err
	}
	ctx = b.config.Journal.Start(ctx, b.config.Watches.All(), req.Viewer.ID, now)
	p, err := assemble(ctx, b.config.Index, req)
	if _, traced := viewertrace.Of(ctx); traced {
		viewertrace.Note(ctx, "made a page of %d items from %d entities by the model %s in %v (partial: %v, error: %v)",
			len(p.items), len(p.Entities), p.cursor.model, b.config.Now().Sub(now), p.partial, err)
	}
	return p, err
}

// assemble makes the page that a request asks for.
func assemble(ctx context.Context, index query.Index, req *request) (*page, error) {
	p := &page{request: req, index: index}
	err := p.resolve(ctx)
	if errors.Is(err, query.ErrNoAnswer) { // Without the viewer's blocks, nothing is safe to show.
		p.miss(entity.Everywhere)
		return p, nil
	}
	if err == nil && req.Model != nil && !req.cursor.pastRanked {
		err = p.addBest(ctx)
	}
	if err == nil && (req.Model == nil || req.cursor.pastRanked && req.Model.Then != "end") {
		err = p.addNewest(ctx)
	}
	return p, err
}

// resolve completes the request from the viewer's relations.
func (p *page) resolve(ctx context.Context) (err error) {
	if p.Viewer.ID == "" {
		return nil
	}
	p.Viewer.Relations, err = p.index.Relations(ctx, entity.Named(p.Viewer.ID))
	if err != nil {
		return err
	}
	if p.followed {
		p.Entities = p.Viewer.Follows
		if len(p.Entities) > maxEntities {
			return api.NewProblem(http.StatusUnprocessableEntity,
				"the viewer follows %d entities and the limit is %d; unfollow some", len(p.Entities), maxEntities)
		}
	}
	if p.Viewer.SeesAll {
		p.Viewer.Hidden = nil
	}
	hidden := p.Viewer.Hidden
	if !p.followed && hidden.Has(p.Viewer.ID) { // Actors always see their own activities, even if they mute themselves.
		hidden = hidden.Without(entity.NewSet(p.Viewer.ID))
	}
	p.Entities = p.Entities.Without(hidden)
	return nil
}
