// Package monitor measures, on every node, what the nodes that are in trouble can't report.
//
// A consumer knows its own lag only while it runs, and an index node its partitions only while it lives. When the
// last of them dies, their metrics vanish or stand still, and no alert fires. So every node also works these figures
// out from the outside: lag from Kafka's offsets, and replica sets from the roster.
package monitor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	// lookEvery is the time between two looks, and how long each may take.
	lookEvery = 5 * time.Second
	// patience is how many looks in a row may fail before that is a trouble.
	patience = 3
	// rememberFor is how long a replica set that has no node left counts as missing.
	rememberFor = 24 * time.Hour
)

// Config is what a monitor needs.
type Config struct {
	Kafka *kafka.Cluster
	// Shuffles are the topics that the pipelines read first. The consumer group of each has the topic's name.
	Shuffles []string
	// Nodes returns the roster's view.
	Nodes   func() []membership.Node
	Now     func() time.Time
	Metrics prometheus.Registerer
}

// A Monitor keeps one node's measures of the cluster.
type Monitor struct {
	config             Config
	topics             *kafka.TopicWatch
	lag, read, serving *prometheus.GaugeVec
	// seen has when each replica set last had a live node.
	seen     map[string]time.Time
	failures int
}

// New returns a monitor that has not looked yet.
func New(config Config) *Monitor {
	gauge := func(name, help, label string) *prometheus.GaugeVec {
		return promauto.With(config.Metrics).NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, []string{label})
	}
	config.Metrics.MustRegister(config.Kafka.Losses())
	return &Monitor{
		config: config,
		topics: config.Kafka.TopicWatch(),
		seen:   make(map[string]time.Time),
		lag: gauge("tideline_group_lag",
			"Offsets that a consumer group has yet to commit, whether or not it has a member.", "group"),
		read: gauge("tideline_group_position",
			"The sum of a consumer group's offsets, which stands still while it makes no progress.", "group"),
		serving: gauge("tideline_replica_set_partitions",
			"Partitions that the live nodes of a replica set serve. A set with none is remembered for a day.",
			"replica_set"),
	}
}

// Run looks at the cluster until the context ends.
func (m *Monitor) Run(ctx context.Context) error {
	for ticker := time.Tick(lookEvery); ; {
		m.look(ctx)
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
	}
}

func (m *Monitor) look(ctx context.Context) {
	nodes := m.config.Nodes()
	now := m.config.Now()
	m.countReplicaSets(nodes, now)

	brief, cancel := context.WithTimeout(ctx, lookEvery)
	defer cancel()
	errLag := m.measureLag(brief, nodes)
	err := errors.Join(errLag, m.topics.Look(brief, now))
	const cause = "kafka_unreadable"
	if err == nil {
		m.failures = 0
		m.config.Kafka.Troubles().Clear(cause)
		return
	}
	m.failures++
	if m.failures >= patience && ctx.Err() == nil {
		m.config.Kafka.Troubles().Raise(cause, fmt.Errorf(
			"this node can't read offsets from Kafka, so lag is not measured; check the brokers and its ACLs: %w", err))
	}
}

func (m *Monitor) countReplicaSets(nodes []membership.Node, now time.Time) {
	served := make(map[string]entity.PartitionSet)
	for _, n := range nodes {
		if n.Index != nil && !n.Silent {
			served[n.Index.ReplicaSet] = served[n.Index.ReplicaSet].With(n.Index.Serving)
			m.seen[n.Index.ReplicaSet] = now
		}
	}
	for name, seen := range m.seen {
		partitions := served[name]
		m.serving.WithLabelValues(name).Set(float64(partitions.Len()))
		if now.Sub(seen) > rememberFor {
			delete(m.seen, name)
			m.serving.DeleteLabelValues(name)
		}
	}
}

func (m *Monitor) measureLag(ctx context.Context, nodes []membership.Node) error {
	cluster := m.config.Kafka
	errs := []error{m.measure(ctx, kafka.PartitionerGroup, func(committed []string) []string {
		inputs := membership.Inputs(nodes, cluster)
		// The partitioners say which topics they read. When none is left to say it, their commits do.
		if !slices.ContainsFunc(nodes, func(n membership.Node) bool { return !n.Silent && len(n.Inputs) > 0 }) {
			inputs = append(inputs, committed...)
		}
		slices.Sort(inputs)
		return slices.Compact(inputs)
	})}
	for _, name := range m.config.Shuffles {
		errs = append(errs, m.measure(ctx, name, func(committed []string) []string {
			if len(committed) == 0 {
				return nil // The cluster does without this role.
			}
			return []string{cluster.Name(name)}
		}))
	}
	return errors.Join(errs...)
}

// measure sets a group's metrics, or removes them if they can't be known.
// The function topics chooses the patterns to measure, given the topics in which the group has commits.
func (m *Monitor) measure(ctx context.Context, group string, topics func(committed []string) []string) error {
	cluster := m.config.Kafka
	committed, err := cluster.CommittedTopics(ctx, cluster.Name(group))
	patterns := topics(committed)
	var total, lag int64
	if err == nil && len(patterns) > 0 {
		total, lag, err = cluster.Progress(ctx, cluster.Name(group), patterns)
	}
	if err != nil || len(patterns) == 0 {
		m.lag.DeleteLabelValues(group)
		m.read.DeleteLabelValues(group)
		return err
	}
	m.lag.WithLabelValues(group).Set(float64(lag))
	m.read.WithLabelValues(group).Set(float64(total - lag))
	return nil
}
