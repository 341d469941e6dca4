// Package latency measures how long things take from a start to an end, wherever the two are reported.
//
//	tracking ─ shuffle ─ tracking.by-key ─ join ─ latency.deltas ─ summaries ─ latency
//	                                        │
//	                                  latency.joins
//
// The shuffle brings the events of one key to one partition (translate.go). That partition's join pairs them, and
// counts by flow and minute (join.go). About once a second it sends what it has counted, as deltas. One processor in
// the whole cluster adds the deltas up to summaries, and answers the queries (summaries.go).
//
// Each event counts exactly once, through crashes, rebalances and zombies (checkpoint.go). A lag makes no start
// missing, since timeouts go by the watermark.
package latency

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// Config is what a latency node needs.
type Config struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Decoder *schemaregistry.Decoder
	Flows   *catalog.Collection[*flow.Flow]
	// Timeout is that of a flow that declares none.
	Timeout time.Duration
	// StateBytes bounds the keys that wait. Beyond it, the oldest expire early.
	StateBytes int64
	Now        func() time.Time
	Log        *slog.Logger
	Metrics    prometheus.Registerer
}

// summariesGroup is the consumer group whose one active member has all the figures.
const summariesGroup = "latency.summaries"

// keyBytes is the memory that one waiting key takes.
const keyBytes = 120

// A Node is one node's part in the pipeline: a member of the groups of the shuffle, the joins and the summaries.
type Node struct {
	config    Config
	env       processor.Environment
	joins     *processor.Runner[*join]
	summaries *processor.Runner[*summaries]
	// partitions is the number that the keyed topic has. Run sets it before any join is made.
	partitions int
}

// New returns a latency node.
func New(config Config) *Node {
	env := processor.Environment{
		Kafka:   config.Kafka,
		Roster:  config.Roster,
		Decoder: config.Decoder,
		Now:     config.Now,
		Log:     config.Log,
		Metrics: config.Metrics,
	}
	n := &Node{config: config, env: env}
	n.joins = &processor.Runner[*join]{
		Env:       env,
		Group:     "latency",
		Input:     kafka.TrackingByKey,
		Changelog: kafka.LatencyJoins,
		Tick:      checkpointEvery / 2,
		Upstream:  &processor.Upstream{Group: kafka.Tracking, Topics: n.topics},
		New:       func(start processor.Start) *join { return newJoin(n.joinConfig(), start) },
	}
	n.summaries = &processor.Runner[*summaries]{
		Env:       env,
		Group:     summariesGroup,
		Input:     kafka.LatencyDeltas,
		Changelog: kafka.Latency,
		Tick:      time.Second,
		New:       func(processor.Start) *summaries { return newSummaries(n.isDeclared) },
	}
	config.Metrics.MustRegister(collector{node: n})
	return n
}

func (n *Node) joinConfig() joinConfig {
	cluster := n.config.Kafka
	deltasTopic := cluster.Name(kafka.LatencyDeltas)
	// A record is closed only once it is over its size, so it needs room for one more event.
	changelogBytes := cluster.MaxRecordBytes(cluster.Name(kafka.LatencyJoins)) / 2
	return joinConfig{
		capacity:    int(n.config.StateBytes) / keyBytes / n.partitions,
		isDeclared:  n.isDeclared,
		deltasTopic: deltasTopic,
		recordBytes: min(maxRecordBytes, changelogBytes, cluster.MaxRecordBytes(deltasTopic)),
	}
}

func (n *Node) isDeclared(name string) bool {
	_, ok := n.config.Flows.Get(name)
	return ok
}

// topics returns the tracking topic, and those that declared flows read.
func (n *Node) topics() []string {
	topics := []string{n.config.Kafka.Name(kafka.Tracking)}
	for _, declared := range n.config.Flows.All() {
		for _, source := range []*flow.Source{declared.Start, declared.End} {
			if source != nil {
				topics = append(topics, source.Topic)
			}
		}
	}
	slices.Sort(topics)
	return slices.Compact(topics)
}

// Run works until the context ends.
func (n *Node) Run(ctx context.Context) error {
	sink, err := keyed.NewWriter(ctx, n.config.Kafka, kafka.TrackingByKey)
	if err != nil {
		return err
	}
	defer sink.Close()
	n.partitions = sink.Partitions
	stages, ctx := errgroup.WithContext(ctx)
	stages.Go(func() error { return n.runShuffle(ctx, sink) })
	stages.Go(func() error { return n.joins.Run(ctx) })
	stages.Go(func() error { return n.summaries.Run(ctx) })
	return stages.Wait()
}

// runShuffle starts the shuffle again whenever a declaration changes its topics.
func (n *Node) runShuffle(ctx context.Context, sink processor.Sink) error {
	shuffle := &processor.Shuffle{Env: n.env, Group: kafka.Tracking, Sink: sink, Translate: n.translate}
	for ctx.Err() == nil {
		if err := n.runUntilTopicsChange(ctx, shuffle); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) runUntilTopicsChange(ctx context.Context, shuffle *processor.Shuffle) error {
	topics := n.topics()
	haveChanged := func() bool { return !slices.Equal(n.topics(), topics) }
	ctx, stop := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer stop()
	watching.Go(func() {
		defer stop()
		_ = n.config.Flows.Await(ctx, haveChanged) // It fails only if the shuffle is stopping anyway.
	})
	return shuffle.Run(ctx, topics...)
}

// Ready returns nil while the node's partitions are restored.
func (n *Node) Ready() error {
	if err := n.joins.Ready(); err != nil {
		return err
	}
	return n.summaries.Ready()
}
