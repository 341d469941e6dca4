// Package presence says who is online, from heartbeats.
//
//	heartbeats ─ shuffle ─ heartbeats.by-member ─ members ─ presence
//
// A member is online from a first heartbeat until none has come for the interval and twice the slack. No lag, outage
// or restart sends anybody offline (members.go). A member may choose to hide, and that choice is never forgotten.
//
// The presence topic holds each change, and is also the changelog that a processor restores from. The dispatchers
// make the live events from it, so no crash can leave a change without its event.
package presence

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// Config is what a presence node needs.
type Config struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Decoder *schemaregistry.Decoder
	// Interval is the time between a member's heartbeats, and Slack how late one may be.
	Interval, Slack time.Duration
	Now             func() time.Time
	Log             *slog.Logger
	Metrics         prometheus.Registerer
}

// group is the consumer group whose members own the partitions.
const group = "presence"

// A Node is one node's part in the pipeline: a member of the shuffle's group, and one of the processors' group.
// Its fields never change.
type Node struct {
	env    processor.Environment
	runner *processor.Runner[*members]
}

// New returns a presence node.
func New(config Config) *Node {
	env := processor.Environment{
		Kafka:   config.Kafka,
		Roster:  config.Roster,
		Decoder: config.Decoder,
		Now:     config.Now,
		Log:     config.Log,
		Metrics: config.Metrics,
	}
	sources := func() []string { return []string{config.Kafka.Name(kafka.Heartbeats)} }
	runner := &processor.Runner[*members]{
		Env:       env,
		Group:     group,
		Input:     kafka.HeartbeatsByMember,
		Changelog: kafka.Presence,
		Upstream:  &processor.Upstream{Group: kafka.Heartbeats, Topics: sources},
		// The watermark trails the clock by a tick or two, which must be a small part of the slack.
		Tick: min(max(config.Slack/4, 25*time.Millisecond), time.Second),
		New:  func(processor.Start) *members { return newMembers(config.Interval, config.Slack) },
	}
	n := &Node{env: env, runner: runner}
	promauto.With(config.Metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_presence_connected",
		Help: "Connected members in this node's partitions.",
	}, n.countConnected)
	return n
}

func (n *Node) countConnected() float64 {
	connected := 0
	for partition := range entity.Everywhere.All() {
		n.runner.With(partition, func(ms *members) { connected += ms.table.connected })
	}
	return float64(connected)
}

// Run works until the context ends.
func (n *Node) Run(ctx context.Context) error {
	sink, err := keyed.NewWriter(ctx, n.env.Kafka, kafka.HeartbeatsByMember)
	if err != nil {
		return err
	}
	defer sink.Close()
	heartbeats := n.env.Kafka.Name(kafka.Heartbeats)
	shuffle := processor.Shuffle{
		Env:       n.env,
		Group:     kafka.Heartbeats,
		Sink:      sink,
		Translate: translate,
		Timed:     heartbeats,
	}
	stages, ctx := errgroup.WithContext(ctx)
	stages.Go(func() error { return shuffle.Run(ctx, heartbeats) })
	stages.Go(func() error { return n.runner.Run(ctx) })
	return stages.Wait()
}

// Ready returns nil while the node's partitions are restored.
func (n *Node) Ready() error { return n.runner.Ready() }
