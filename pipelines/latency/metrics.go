package latency

import (
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// recent is the time that the metrics cover.
const recent = 5 * time.Minute

var (
	secondsMetric   = prometheus.NewDesc("tideline_latency_seconds", "A flow's latency over the last 5 minutes.", []string{"flow", "quantile"}, nil)
	eventsMetric    = prometheus.NewDesc("tideline_latency_events", "A flow's events over the last 5 minutes, by what became of them.", []string{"flow", "outcome"}, nil)
	objectiveMetric = prometheus.NewDesc("tideline_latency_objective_missed", "1 while a flow misses a part of its objective.", []string{"flow", "objective"}, nil)
	waitingMetric   = prometheus.NewDesc("tideline_latency_waiting_keys", "Keys that this node's joins remember.", nil, nil)
	fullMetric      = prometheus.NewDesc("tideline_latency_state_fullness", "How near the fullest join is to judging keys before their timeout, from 0 to 1.", nil, nil)
)

// A collector reports the flows only on the node that has the summaries, so that a sum over nodes is right.
type collector struct{ *Node }

func (collector) Describe(descriptions chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{secondsMetric, eventsMetric, objectiveMetric, waitingMetric, fullMetric} {
		descriptions <- d
	}
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, value float64, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, value, labels...)
	}
	var waiting, fullness float64
	for p := range entity.Everywhere.All() {
		c.joins.With(p, func(j *join) {
			waiting = waiting + float64(len(j.pairs))
			fullness = max(fullness, float64(len(j.pairs))/float64(j.capacity))
		})
	}
	gauge(waitingMetric, waiting)
	gauge(fullMetric, min(fullness, 1))

	var reports []*report
	c.summaries.With(0, func(ss *summaries) { reports = ss.reports(c.config.Now().Add(-recent)) })
	for _, r := range reports {
		for _, p := range []float64{50, 90, 99, 100} {
			gauge(secondsMetric, r.total.percentile(p)/1000, r.Flow, fmt.Sprint(p/100))
		}
		for outcome, n := range map[string]int64{"measured": r.Count, "missing": r.Missing, "orphan": r.Orphans, "skewed": r.Skewed, "repeat": r.Repeats, "late": r.Late} {
			gauge(eventsMetric, float64(n), r.Flow, outcome)
		}
		if f, ok := c.config.Flows.Get(r.Flow); ok && f.Objective != nil {
			for objective, missed := range r.missed(f.Objective) {
				gauge(objectiveMetric, missed, r.Flow, objective)
			}
		}
	}
}

func (r *report) missed(o *flow.Objective) map[string]float64 {
	missed := map[string]float64{"latency": 0, "loss": 0}
	if o.Under > 0 && r.total.percentile(o.Percentile) > time.Duration(o.Under).Seconds()*1000 {
		missed["latency"] = 1
	}
	if o.Loss != nil && r.Loss > *o.Loss {
		missed["loss"] = 1
	}
	return missed
}
