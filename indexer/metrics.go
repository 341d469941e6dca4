package indexer

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	applied, strays, followUps prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, p *progress) *metrics {
	factory := promauto.With(registerer)
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_index_lag", Help: "Offsets of the timelines topic that this node has yet to apply.",
	}, func() float64 { return float64(p.lag()) })
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	return &metrics{
		applied:   counter("tideline_index_records_total", "Records of the timelines topic applied."),
		strays:    counter("tideline_index_stray_records_total", "Records of the timelines topic passed over because Tideline did not write them."),
		followUps: counter("tideline_index_follow_ups_total", "Withdrawals, forwarded features and tombstones written to the timelines topic."),
	}
}
