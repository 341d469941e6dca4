package indexer

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// counters are the metrics that the parts set as they work.
type counters struct {
	applied        prometheus.Counter
	strays         prometheus.Counter
	followUps      prometheus.Counter
	backupFailures prometheus.Counter
	moves          *prometheus.CounterVec
	lastBackup     prometheus.Gauge
}

func newCounters(registerer prometheus.Registerer) *counters {
	factory := promauto.With(registerer)
	return &counters{
		applied: factory.NewCounter(prometheus.CounterOpts{
			Name: "tideline_index_records_total",
			Help: "Records of the timelines topic applied.",
		}),
		strays: factory.NewCounter(prometheus.CounterOpts{
			Name: "tideline_index_stray_records_total",
			Help: "Records of the timelines topic passed over because Tideline did not write them.",
		}),
		followUps: factory.NewCounter(prometheus.CounterOpts{
			Name: "tideline_index_follow_ups_total",
			Help: "Withdrawals, forwarded features and tombstones written to the timelines topic.",
		}),
		backupFailures: factory.NewCounter(prometheus.CounterOpts{
			Name: "tideline_backup_failures_total",
			Help: "Scheduled backups that failed.",
		}),
		moves: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_index_partition_moves_total",
			Help: "Partitions that this node has acquired, restored from a backup, or dropped.",
		}, []string{"move"}),
		lastBackup: factory.NewGauge(prometheus.GaugeOpts{
			Name: "tideline_backup_timestamp_seconds",
			Help: "When this node last made a backup, or 0.",
		}),
	}
}

func (c *counters) countMove(move string, partitions entity.PartitionSet) {
	c.moves.WithLabelValues(move).Add(float64(partitions.Len()))
}

// registerGauges adds the metrics that are worked out when they are scraped.
func (s *status) registerGauges(registerer prometheus.Registerer) {
	factory := promauto.With(registerer)
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_index_lag",
		Help: "Offsets of the timelines topic that this node has yet to apply.",
	}, func() float64 {
		lag, _ := s.progress.lag(s.partitions.state().Held)
		return float64(lag)
	})

	states := map[string]func(*handover.State) entity.PartitionSet{
		"assigned": func(state *handover.State) entity.PartitionSet { return state.Assigned },
		"held":     func(state *handover.State) entity.PartitionSet { return state.Held },
		"serving":  (*handover.State).Offered,
		"halted":   func(state *handover.State) entity.PartitionSet { return state.Halted },
	}
	for name, partitionsIn := range states {
		factory.NewGaugeFunc(prometheus.GaugeOpts{
			Name:        "tideline_index_partitions",
			Help:        "Partitions of this node, by state.",
			ConstLabels: prometheus.Labels{"state": name, "replica_set": s.replicaSet},
		}, func() float64 { return float64(partitionsIn(s.partitions.state()).Len()) })
	}

	reasons := map[string]func() bool{
		"paused":    s.health.isPaused,
		"disk_full": s.health.diskIsFull,
		"behind":    s.behind,
	}
	for reason, applies := range reasons {
		factory.NewGaugeFunc(prometheus.GaugeOpts{
			Name:        "tideline_index_stale",
			Help:        "1 while this node's feeds are not up to date, by reason.",
			ConstLabels: prometheus.Labels{"reason": reason},
		}, func() float64 {
			if applies() {
				return 1
			}
			return 0
		})
	}
}
