// Package broker assembles feeds.
//
// A feed is made when it is read: the viewer's follows name the timelines, the
// index nodes that hold them each return their first activities, and the broker
// merges those into a page. It keeps no state; all that one page needs from the
// one before is in the cursor.
//
// A request is parsed (request.go) and given a model (models.go). Its page is filled (page.go) with ranked activities
// (best.go) and then with the newest (newest.go), and written as JSON (render.go). cursor.go explains why a chain of
// pages repeats nothing, and memory.go how much memory pages may take.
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
	Watches    *catalog.Collection[viewertrace.Watch]
	Journal    *viewertrace.Journal
	MaxQueries int
	// PageBytes is the memory for the pages that are being made or sent.
	PageBytes int64
	// TimeLimit is how long an index node may search before it answers with what it has.
	Patience time.Duration
	Now      func() time.Time
	Metrics  prometheus.Registerer
}

// maxEntities is the limit on the follows of a viewer, and on an explicit list.
const maxEntities = 100_000

// A Broker serves the routes that read feeds, and those of models and experiments.
//
// It has no lock. Its fields are set once, and each is safe for concurrent use.
type Broker struct {
	config    Config
	models    *models
	exposures *exposures
	metrics   *metrics
	limit     *query.Limit
	memory    *pageMemory
	// pages counts those that have been made, for the node's heartbeat.
	pages *atomic.Int64
}

// New returns a broker, which the caller closes.
func New(config Config) (b *Broker, err error) {
	b = &Broker{
		config:  config,
		metrics: newMetrics(config.Metrics),
		limit:   query.NewLimit(config.MaxQueries, "broker", config.Metrics),
		memory:  &pageMemory{total: config.PageBytes},
		pages:   config.Roster.Counter("pages"),
	}
	b.models, err = newModels(config.Catalog)
	if err != nil {
		return nil, err
	}
	b.exposures, err = newExposures(config.Kafka, config.Metrics)
	if err != nil {
		return nil, err
	}
	return b, nil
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
		if err != nil {
			return err
		}
		if err := req.applyToken(auth.ViewerOf(r.Context())); err != nil {
			return err
		}
		body, err := b.makeBody(r.Context(), req, start)
		if isTransient(err) {
			return api.NewProblem(http.StatusServiceUnavailable, "%v", err)
		}
		if err != nil {
			return err
		}
		defer b.memory.endSending(cap(*body))
		send(w, body)
		return nil
	}
}

// transientErrors are those after which it is worth asking again.
var transientErrors = []error{query.ErrUnavailable, query.ErrOverloaded, query.ErrTooSlow, errUnreadPages}

func isTransient(err error) bool {
	return slices.ContainsFunc(transientErrors, func(transient error) bool { return errors.Is(err, transient) })
}

// makeBody returns a page as JSON, which from then on counts as being sent. A slow client holds nothing but that: the
// page itself, and its place among the running queries, are released here.
func (b *Broker) makeBody(ctx context.Context, req *request, start time.Time) (*[]byte, error) {
	if err := b.limit.Enter(); err != nil {
		return nil, err
	}
	defer b.limit.Leave()
	req.query.TimeLimit = b.config.Patience
	req.query.MaxBytes = b.memory.startMaking()
	defer b.memory.endMaking(req.query.MaxBytes)
	p, err := b.makePage(ctx, req, start)
	if err != nil {
		return nil, err
	}
	body := p.render()
	if err := b.memory.startSending(cap(*body)); err != nil {
		return nil, err
	}
	b.pages.Add(1)
	b.metrics.observe(p, b.config.Now().Sub(start))
	b.exposures.report(p, start)
	return body, nil
}

func (b *Broker) makePage(ctx context.Context, req *request, now time.Time) (*page, error) {
	if err := req.compileFilter(ctx); err != nil {
		return nil, err
	}
	if req.cursor.now == 0 { // This is the first page of a chain.
		req.cursor.now = min(now.UnixNano(), req.query.Before.Time)
	}
	req.query.Now = req.cursor.now
	if err := b.models.choose(req); err != nil {
		return nil, err
	}
	ctx = b.config.Journal.Start(ctx, b.config.Watches.All(), req.query.Viewer.ID, now)
	p, err := assemble(ctx, b.config.Index, req)
	if _, traced := viewertrace.Of(ctx); traced {
		viewertrace.Note(ctx, "made a page of %d items from %d entities by the model %s in %v (partial: %v, error: %v)",
			len(p.items), len(p.query.Entities), p.cursor.choice.model, b.config.Now().Sub(now), p.partial, err)
	}
	return p, err
}
