// Package latency measures how long things take from a start to an end, wherever the two are reported.
//
//	tracking ─ shuffle ─ tracking.by-key ─ join ─ latency.deltas ─ summaries ─ latency
//	                                        │
//	                                  latency.joins
package latency

import (
	"context"
	"log/slog"
	"slices"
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
	Flows   *catalog.Shelf[*flow.Flow]
	// Timeout is that of a flow that declares none.
	Timeout time.Duration
	// StateBytes bounds the keys that wait. Beyond it, the oldest are judged early.
	StateBytes int64
	Now        func() time.Time
	Log        *slog.Logger
	Metrics    prometheus.Registerer
}

// summariesGroup is the consumer group whose one active member has all the figures.
const summariesGroup = "latency.summaries"

// pairBytes is the memory that one waiting key takes.
const pairBytes = 120

// A Node is one node's part in the pipeline.
type Node struct {
	config    Config
	site      processor.Site
	joins     *processor.Runner[*join]
	summaries *processor.Runner[*summaries]
	// partitions is that of the keyed topic. It is set before any join is made.
	partitions int
}

// New returns a latency node.
func New(config Config) *Node {
	n := &Node{config: config, site: processor.Site{Kafka: config.Kafka, Roster: config.Roster, Decoder: config.Decoder, Now: config.Now, Log: config.Log, Metrics: config.Metrics}}
	declared := func(name string) bool {
		_, ok := config.Flows.Get(name)
		return ok
	}
	n.joins = &processor.Runner[*join]{
		Site:      n.site,
		Group:     "latency",
		Input:     kafka.TrackingByKey,
		Changelog: kafka.LatencyJoins,
		Tick:      checkpointEvery / 2,
		Upstream:  &processor.Upstream{Group: kafka.Tracking, Topics: n.topics},
		New: func(start processor.Start) *join {
			j := newJoin(start, int(config.StateBytes)/pairBytes/n.partitions, declared)
			j.recordBytes = min(j.recordBytes,
				config.Kafka.MaxRecordBytes(config.Kafka.Name(kafka.LatencyJoins))/2,
				config.Kafka.MaxRecordBytes(config.Kafka.Name(kafka.LatencyDeltas)))
			j.deltasTopic = config.Kafka.Name(kafka.LatencyDeltas)
			return j
		},
	}
	n.summaries = &processor.Runner[*summaries]{
		Site:      n.site,
		Group:     summariesGroup,
		Input:     kafka.LatencyDeltas,
		Changelog: kafka.Latency,
		Tick:      time.Second,
		New:       func(processor.Start) *summaries { return newSummaries(declared) },
	}
	config.Metrics.MustRegister(collector{n})
	return n
}

// topics returns the tracking topic, and those that declared flows read.
func (n *Node) topics() []string {
	topics := []string{n.config.Kafka.Name(kafka.Tracking)}
	for _, f := range n.config.Flows.All() {
		for _, source := range []*flow.Source{f.Start, f.End} {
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
	stages.Go(func() error { return n.shuffle(ctx, sink) })
	stages.Go(func() error { return n.joins.Run(ctx) })
	stages.Go(func() error { return n.summaries.Run(ctx) })
	return stages.Wait()
}

// shuffle starts again whenever a declaration changes the topics.
func (n *Node) shuffle(ctx context.Context, sink processor.Sink) (err error) {
	shuffle := processor.Shuffle{Site: n.site, Group: kafka.Tracking, Sink: sink, Translate: n.translate}
	for err == nil && ctx.Err() == nil {
		topics := n.topics()
		current, outdated := context.WithCancel(ctx)
		go func() {
			defer outdated()
			_ = n.config.Flows.Await(current, func() bool { return !slices.Equal(n.topics(), topics) })
		}()
		err = shuffle.Run(current, topics...)
		outdated()
	}
	return err
}

// Ready returns nil while the node's partitions are restored.
func (n *Node) Ready() error {
	if err := n.joins.Ready(); err != nil {
		return err
	}
	return n.summaries.Ready()
}
