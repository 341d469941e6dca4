package latency

import (
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// metricsSpan is the time that the metrics cover.
const metricsSpan = 5 * time.Minute

var (
	secondsMetric = prometheus.NewDesc("tideline_latency_seconds",
		"A flow's latency over the last 5 minutes.", []string{"flow", "quantile"}, nil)
	eventsMetric = prometheus.NewDesc("tideline_latency_events",
		"A flow's events over the last 5 minutes, by what became of them.", []string{"flow", "outcome"}, nil)
	objectiveMetric = prometheus.NewDesc("tideline_latency_objective_missed",
		"1 while a flow misses a part of its objective.", []string{"flow", "objective"}, nil)
	waitingMetric = prometheus.NewDesc("tideline_latency_waiting_keys",
		"Keys that this node's joins remember.", nil, nil)
	fullnessMetric = prometheus.NewDesc("tideline_latency_state_fullness",
		"How near the fullest join is to judging keys before their timeout, from 0 to 1.", nil, nil)
)

// A collector reports the flows only on the node that has the summaries, so that a sum over nodes is right.
type collector struct {
	node *Node
}

func (collector) Describe(descriptions chan<- *prometheus.Desc) {
	descriptions <- secondsMetric
	descriptions <- eventsMetric
	descriptions <- objectiveMetric
	descriptions <- waitingMetric
	descriptions <- fullnessMetric
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	c.collectJoins(metrics)
	since := c.node.config.Now().Add(-metricsSpan)
	var reports []*report
	c.node.summaries.With(0, func(ss *summaries) { reports = ss.reports(since) })
	for _, r := range reports {
		collectFlow(metrics, r)
		if declared, ok := c.node.config.Flows.Get(r.Flow); ok && declared.Objective != nil {
			collectObjective(metrics, r, declared.Objective)
		}
	}
}

func (c collector) collectJoins(metrics chan<- prometheus.Metric) {
	var waiting, fullness float64
	for partition := range entity.Everywhere.All() {
		c.node.joins.With(partition, func(j *join) {
			keys := float64(len(j.keys))
			waiting += keys
			fullness = max(fullness, keys/float64(j.config.capacity))
		})
	}
	metrics <- gauge(waitingMetric, waiting)
	metrics <- gauge(fullnessMetric, min(fullness, 1))
}

func collectFlow(metrics chan<- prometheus.Metric, r *report) {
	for _, percent := range []float64{50, 90, 99, 100} {
		metrics <- gauge(secondsMetric, r.total.percentile(percent)/1000, r.Flow, fmt.Sprint(percent/100))
	}
	outcomes := map[string]int64{
		"measured": r.Count,
		"missing":  r.Missing,
		"orphan":   r.Orphans,
		"skewed":   r.Skewed,
		"repeat":   r.Repeats,
		"late":     r.Late,
	}
	for outcome, events := range outcomes {
		metrics <- gauge(eventsMetric, float64(events), r.Flow, outcome)
	}
}

func collectObjective(metrics chan<- prometheus.Metric, r *report, objective *flow.Objective) {
	var tooSlow, tooLossy float64
	limitMS := time.Duration(objective.Under).Seconds() * 1000
	if objective.Under > 0 && r.total.percentile(objective.Percentile) > limitMS {
		tooSlow = 1
	}
	if objective.Loss != nil && r.Loss > *objective.Loss {
		tooLossy = 1
	}
	metrics <- gauge(objectiveMetric, tooSlow, r.Flow, "latency")
	metrics <- gauge(objectiveMetric, tooLossy, r.Flow, "loss")
}

func gauge(description *prometheus.Desc, value float64, labels ...string) prometheus.Metric {
	return prometheus.MustNewConstMetric(description, prometheus.GaugeValue, value, labels...)
}
