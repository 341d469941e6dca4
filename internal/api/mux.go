package api

import (
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// A Handler answers a request, or returns an error before it has written anything.
type Handler func(http.ResponseWriter, *http.Request) error

// A Protector wraps the handler of a route, so that only those who may call the route reach it.
type Protector func(route string, handler Handler) Handler

// A Mux routes requests, measures them, and turns every failure into a problem document. A node has one. Any number
// of goroutines may use it, and routes may be added while it serves.
type Mux struct {
	routes    http.ServeMux
	sites     Sites
	protect   Protector
	log       *slog.Logger
	durations *prometheus.HistogramVec
}

// LatencyBuckets suit requests that take from a tenth of a millisecond to a few seconds.
var LatencyBuckets = prometheus.ExponentialBuckets(0.0001, 2, 17)

// NewMux returns a mux with no routes. It passes each route that is added through protect.
func NewMux(sites Sites, protect Protector, log *slog.Logger, metrics prometheus.Registerer) *Mux {
	durations := promauto.With(metrics).NewHistogramVec(prometheus.HistogramOpts{
		Name:    "tideline_http_request_seconds",
		Help:    "Time to answer a request, by route and status.",
		Buckets: LatencyBuckets,
	}, []string{"route", "status"})
	m := &Mux{sites: sites, protect: protect, log: log, durations: durations}
	m.routes.Handle("/", m.serve("unknown", m.noRoute))
	return m
}

// Handle adds a route, by a pattern of [http.ServeMux] that has a method.
func (m *Mux) Handle(pattern string, handler Handler) {
	route := strings.TrimSuffix(pattern, "{$}")
	m.routes.Handle(pattern, m.serve(route, m.protect(pattern, handler)))
}

func (m *Mux) ServeHTTP(w http.ResponseWriter, r *http.Request) { m.routes.ServeHTTP(w, r) }

// noSniff is shared by all answers, which saves each an allocation. Nothing may change it.
var noSniff = []string{"nosniff"}

// serve wraps a handler in what every route needs. The route is its label in the metrics and the log.
func (m *Mux) serve(route string, handler Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		w.Header()["X-Content-Type-Options"] = noSniff
		answer := &answerWriter{ResponseWriter: w, request: r, status: http.StatusOK}
		if err := m.sites.admit(w, r); err != nil {
			m.fail(answer, route, err)
		} else if err := handler(answer, r); err != nil {
			m.fail(answer, route, err)
		}
		m.durations.WithLabelValues(route, strconv.Itoa(answer.status)).Observe(time.Since(start).Seconds())
	}
}

// fail answers with a problem. The text of an error that is the node's own fault goes to the log, not to the client.
func (m *Mux) fail(w http.ResponseWriter, route string, err error) {
	problem := problemOf(err)
	if problem == nil {
		m.log.Error("request failed", "route", route, "err", err)
		problem = NewProblem(http.StatusInternalServerError, "the request failed; the server's log has the cause")
	}
	WriteProblem(w, problem.Status, problem)
}

// noRoute answers a request that no route takes: one for an unknown path, one with the wrong method, or a browser's
// preflight.
func (m *Mux) noRoute(w http.ResponseWriter, r *http.Request) error {
	allowed := m.allowedMethods(r)
	if len(allowed) == 0 {
		return NewProblem(http.StatusNotFound, "this node has no such route; GET /openapi.yaml describes them all")
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	if r.Method == http.MethodOptions {
		preflight(w, strings.Join(allowed, ", "))
		return nil
	}
	return NewProblem(http.StatusMethodNotAllowed, "this route takes %s", strings.Join(allowed, " or "))
}

// allowedMethods returns the methods with which the request's path has a route.
func (m *Mux) allowedMethods(r *http.Request) []string {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		trial := *r
		trial.Method = method
		if _, pattern := m.routes.Handler(&trial); pattern != "/" {
			allowed = append(allowed, method)
		}
	}
	return allowed
}
