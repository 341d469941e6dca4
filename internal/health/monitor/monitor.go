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
	// measureEvery is the time between two measurements, and how long each may take.
	measureEvery = 5 * time.Second
	// troubleAfter is how many measurements in a row must fail for that to be a trouble.
	troubleAfter = 3
	// unreadableTrouble is the cause of that trouble.
	unreadableTrouble = "kafka_unreadable"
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

// A Monitor measures the cluster from one node. Only the goroutine of [Monitor.Run] uses its state, so it has no lock.
type Monitor struct {
	config Config
	topics *kafka.TopicWatch

	lag      *prometheus.GaugeVec
	position *prometheus.GaugeVec
	serving  *prometheus.GaugeVec

	// seen has when each replica set last had a live node.
	seen map[string]time.Time
	// failures counts the measurements in a row that have failed.
	failures int
}

// New returns a monitor that has measured nothing yet.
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
		position: gauge("tideline_group_position",
			"The sum of a consumer group's offsets, which stands still while it makes no progress.", "group"),
		serving: gauge("tideline_replica_set_partitions",
			"Partitions that the live nodes of a replica set serve. A set with none is remembered for a day.",
			"replica_set"),
	}
}

// Run measures the cluster until the context ends.
func (m *Monitor) Run(ctx context.Context) error {
	ticker := time.NewTicker(measureEvery)
	defer ticker.Stop()
	for {
		m.measure(ctx)
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (m *Monitor) measure(ctx context.Context) {
	nodes := m.config.Nodes()
	now := m.config.Now()
	m.measureReplicaSets(nodes, now)

	troubles := m.config.Kafka.Troubles()
	err := m.measureKafka(ctx, nodes, now)
	if err == nil {
		m.failures = 0
		troubles.Clear(unreadableTrouble)
		return
	}
	m.failures++
	if m.failures >= troubleAfter && ctx.Err() == nil {
		troubles.Raise(unreadableTrouble, fmt.Errorf(
			"this node can't read offsets from Kafka, so lag is not measured; check the brokers and its ACLs: %w", err))
	}
}

func (m *Monitor) measureReplicaSets(nodes []membership.Node, now time.Time) {
	served := make(map[string]entity.PartitionSet)
	for _, node := range nodes {
		if node.Index == nil || node.Silent {
			continue
		}
		set := node.Index.ReplicaSet
		served[set] = served[set].With(node.Index.Serving)
		m.seen[set] = now
	}
	for set, seen := range m.seen {
		if now.Sub(seen) > rememberFor {
			delete(m.seen, set)
			m.serving.DeleteLabelValues(set)
			continue
		}
		partitions := served[set]
		m.serving.WithLabelValues(set).Set(float64(partitions.Len()))
	}
}

// measureKafka measures the lag of each group, and checks the topics. One that fails does not stop the others.
func (m *Monitor) measureKafka(ctx context.Context, nodes []membership.Node, now time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, measureEvery)
	defer cancel()
	errs := []error{m.measurePartitioners(ctx, nodes)}
	for _, topic := range m.config.Shuffles {
		errs = append(errs, m.measureShuffle(ctx, topic))
	}
	errs = append(errs, m.topics.Look(ctx, now))
	return errors.Join(errs...)
}

func (m *Monitor) measurePartitioners(ctx context.Context, nodes []membership.Node) error {
	const group = kafka.PartitionerGroup
	cluster := m.config.Kafka
	committed, err := cluster.CommittedTopics(ctx, cluster.Name(group))
	if err != nil {
		m.forgetGroup(group)
		return err
	}
	inputs := membership.Inputs(nodes, cluster)
	// The partitioners say which topics they read. When none is left to say it, their commits do.
	if !slices.ContainsFunc(nodes, isLivePartitioner) {
		inputs = append(inputs, committed...)
	}
	slices.Sort(inputs)
	return m.measureGroup(ctx, group, slices.Compact(inputs))
}

func isLivePartitioner(node membership.Node) bool { return !node.Silent && len(node.Inputs) > 0 }

// measureShuffle measures the group that reads a topic, and has the topic's name.
func (m *Monitor) measureShuffle(ctx context.Context, name string) error {
	cluster := m.config.Kafka
	committed, err := cluster.CommittedTopics(ctx, cluster.Name(name))
	// A group that has never committed is that of a role which the cluster does without.
	if err != nil || len(committed) == 0 {
		m.forgetGroup(name)
		return err
	}
	return m.measureGroup(ctx, name, []string{cluster.Name(name)})
}

// measureGroup sets a group's metrics from the topics that match the patterns.
func (m *Monitor) measureGroup(ctx context.Context, group string, patterns []string) error {
	cluster := m.config.Kafka
	total, lag, err := cluster.Progress(ctx, cluster.Name(group), patterns)
	if err != nil {
		m.forgetGroup(group)
		return err
	}
	m.lag.WithLabelValues(group).Set(float64(lag))
	m.position.WithLabelValues(group).Set(float64(total - lag))
	return nil
}

// forgetGroup removes the metrics of a group whose lag can't be known. Its last figures would pass for current ones.
func (m *Monitor) forgetGroup(group string) {
	m.lag.DeleteLabelValues(group)
	m.position.DeleteLabelValues(group)
}
