package indexer

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	applied, strays, followUps, backupFailures prometheus.Counter
	moved                                      *prometheus.CounterVec
	backedUp                                   prometheus.Gauge
}

func newMetrics(registerer prometheus.Registerer, n *Node) *metrics {
	factory := promauto.With(registerer)
	gauge := func(name, help string, labels prometheus.Labels, value func() int64) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 { return float64(value()) })
	}
	gauge("tideline_index_lag", "Offsets of the timelines topic that this node has yet to apply.", nil, func() int64 {
		lag, _ := n.progress.lag(n.holding().held)
		return lag
	})
	for state, count := range map[string]func(*holding) int{
		"assigned": func(h *holding) int { return h.assigned.Len() },
		"held":     func(h *holding) int { return h.held.Len() },
		"serving":  func(h *holding) int { return h.announced().Len() },
		"halted":   func(h *holding) int { return h.halted.Len() },
	} {
		gauge("tideline_index_partitions", "Partitions of this node, by state.",
			prometheus.Labels{"state": state, "replica_set": n.config.ReplicaSet}, func() int64 { return int64(count(n.holding())) })
	}
	for reason, holds := range map[string]func() bool{"paused": n.paused.Load, "disk_full": n.diskFull.Load, "behind": n.behind} {
		gauge("tideline_index_stale", "1 while this node's feeds are not up to date, by reason.", prometheus.Labels{"reason": reason}, func() int64 {
			if holds() {
				return 1
			}
			return 0
		})
	}
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	return &metrics{
		applied:        counter("tideline_index_records_total", "Records of the timelines topic applied."),
		strays:         counter("tideline_index_stray_records_total", "Records of the timelines topic passed over because Tideline did not write them."),
		followUps:      counter("tideline_index_follow_ups_total", "Withdrawals, forwarded features and tombstones written to the timelines topic."),
		backupFailures: counter("tideline_backup_failures_total", "Scheduled backups that failed."),
		moved: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_index_partition_moves_total",
			Help: "Partitions that this node has acquired, restored from a backup, or dropped.",
		}, []string{"move"}),
		backedUp: factory.NewGauge(prometheus.GaugeOpts{
			Name: "tideline_backup_timestamp_seconds",
			Help: "When this node last made a backup, or 0.",
		}),
	}
}
