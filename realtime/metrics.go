package realtime

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	// messages is a plain counter, since the node also announces it to the console.
	messages *atomic.Int64
	replayed prometheus.Counter
	closed   *prometheus.CounterVec
}

func newMetrics(registerer prometheus.Registerer, messages *atomic.Int64) metrics {
	factory := promauto.With(registerer)
	factory.NewCounterFunc(prometheus.CounterOpts{
		Name: "tideline_stream_messages_total",
		Help: "Events and keep-alives written to clients.",
	}, func() float64 { return float64(messages.Load()) })
	return metrics{
		messages: messages,
		replayed: factory.NewCounter(prometheus.CounterOpts{
			Name: "tideline_stream_replayed_total",
			Help: "Events that clients had missed and were sent on reconnecting.",
		}),
		closed: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_stream_closed_total",
			Help: "Streams that have ended, by reason.",
		}, []string{"reason"}),
	}
}

func registerConnectionsGauge(registerer prometheus.Registerer, count func() int) {
	promauto.With(registerer).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_stream_connections",
		Help: "Open streams.",
	}, func() float64 { return float64(count()) })
}
