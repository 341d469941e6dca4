package broker

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tideline-feed/tideline/internal/api"
)

type metrics struct {
	seconds *prometheus.HistogramVec
	items   *prometheus.CounterVec
	partial prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	labels := []string{"model", "experiment"}
	return &metrics{
		seconds: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "tideline_feed_seconds",
			Help:    "Time to make a page, by model and experiment.",
			Buckets: api.LatencyBuckets,
		}, labels),
		items: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_feed_items_total",
			Help: "Items served, by model and experiment.",
		}, labels),
		partial: factory.NewCounter(prometheus.CounterOpts{
			Name: "tideline_feed_partial_total",
			Help: "Pages for which some partition did not answer.",
		}),
	}
}

func (m *metrics) observe(p *page, took time.Duration) {
	chosen := p.cursor.choice
	m.seconds.WithLabelValues(chosen.model, chosen.experiment).Observe(took.Seconds())
	m.items.WithLabelValues(chosen.model, chosen.experiment).Add(float64(len(p.items)))
	if p.partial {
		m.partial.Inc()
	}
}
