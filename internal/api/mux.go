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

// A Mux routes requests, measures them, and turns every failure into a problem document.
type Mux struct {
	routes    http.ServeMux
	sites     Sites
	protect   func(route string, handler Handler) Handler
	log       *slog.Logger
	durations *prometheus.HistogramVec
}

// LatencyBuckets suit requests that take from a tenth of a millisecond to a few seconds.
var LatencyBuckets = prometheus.ExponentialBuckets(0.0001, 2, 17)

// NewMux returns a mux with no routes. It passes each that is added through protect.
func NewMux(sites Sites, protect func(route string, handler Handler) Handler, log *slog.Logger, metrics prometheus.Registerer) *Mux {
	m := &Mux{sites: sites, protect: protect, log: log, durations: promauto.With(metrics).NewHistogramVec(prometheus.HistogramOpts{
		Name:    "tideline_http_request_seconds",
		Help:    "Time to answer a request, by route and status.",
		Buckets: LatencyBuckets,
	}, []string{"route", "status"})}
	m.routes.Handle("/", m.serve("unknown", m.noRoute))
	return m
}

// Handle adds a route, by a pattern of [http.ServeMux] that has a method.
func (m *Mux) Handle(pattern string, handler Handler) {
	m.routes.Handle(pattern, m.serve(strings.TrimSuffix(pattern, "{$}"), m.protect(pattern, handler)))
}

func (m *Mux) ServeHTTP(w http.ResponseWriter, r *http.Request) { m.routes.ServeHTTP(w, r) }

var noSniff = []string{"nosniff"}

func (m *Mux) serve(route string, handler Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		w.Header()["X-Content-Type-Options"] = noSniff
		recorder := &answerWriter{ResponseWriter: w, request: r, status: http.StatusOK}
		err := m.sites.admit(w, r)
		if err == nil {
			err = handler(recorder, r)
		}
		if err != nil {
			p := problemOf(err)
			if p == nil {
				m.log.Error("request failed", "route", route, "err", err)
				p = NewProblem(http.StatusInternalServerError, "the request failed; the server's log has the cause")
			}
			WriteProblem(recorder, p.Status, p)
		}
		m.durations.WithLabelValues(route, strconv.Itoa(recorder.status)).Observe(time.Since(start).Seconds())
	}
}

func (m *Mux) noRoute(w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		probe := *r
		probe.Method = method
		if _, pattern := m.routes.Handler(&probe); pattern != "/" {
			allowed = append(allowed, method)
		}
	}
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
