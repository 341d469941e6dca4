// Package presence says who is online, from heartbeats.
//
//	heartbeats ─ shuffle ─ heartbeats.by-member ─ members ─ presence
//
// A member is online from a first heartbeat until none has come for the interval
// and twice the slack. The presence topic holds each change, and is what a
// processor restores from. The dispatchers read it too, and make the live events.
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
	"github.com/tideline-feed/tideline/internal/records/validate"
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

// A Node is one node's part in the pipeline.
type Node struct {
	site   processor.Site
	runner *processor.Runner[*members]
}

// New returns a presence node.
func New(config Config) *Node {
	n := &Node{site: processor.Site{Kafka: config.Kafka, Roster: config.Roster, Decoder: config.Decoder, Now: config.Now, Log: config.Log, Metrics: config.Metrics}}
	n.runner = &processor.Runner[*members]{
		Site:      n.site,
		Group:     group,
		Input:     kafka.HeartbeatsByMember,
		Changelog: kafka.Presence,
		Upstream:  &processor.Upstream{Group: kafka.Heartbeats, Topics: func() []string { return []string{config.Kafka.Name(kafka.Heartbeats)} }},
		Tick:      min(max(config.Slack/4, 25*time.Millisecond), time.Second),
		New:       func(processor.Start) *members { return newMembers(config.Interval, config.Slack) },
	}
	promauto.With(config.Metrics).NewGaugeFunc(prometheus.GaugeOpts{Name: "tideline_presence_connected", Help: "Connected members in this node's partitions."}, func() (sum float64) {
		for p := range entity.Everywhere.All() {
			n.runner.With(p, func(ms *members) { sum += float64(ms.connected) })
		}
		return sum
	})
	return n
}

// Run works until the context ends.
func (n *Node) Run(ctx context.Context) error {
	sink, err := keyed.NewWriter(ctx, n.site.Kafka, kafka.HeartbeatsByMember)
	if err != nil {
		return err
	}
	defer sink.Close()
	heartbeats := n.site.Kafka.Name(kafka.Heartbeats)
	shuffle := processor.Shuffle{Site: n.site, Group: kafka.Heartbeats, Sink: sink, Translate: translate, Timed: heartbeats}
	stages, ctx := errgroup.WithContext(ctx)
	stages.Go(func() error { return shuffle.Run(ctx, heartbeats) })
	stages.Go(func() error { return n.runner.Run(ctx) })
	return stages.Wait()
}

// Ready returns nil while the node's partitions are restored.
func (n *Node) Ready() error { return n.runner.Ready() }

func translate(in *processor.Input) error {
	data, err := in.JSON()
	if err != nil {
		return err
	}
	h, err := validate.Heartbeat(data)
	if err != nil {
		return err
	}
	s := signal{member: h.Member, at: in.Arrival.UnixMilli()}
	if h.Hidden != nil {
		s.action = show
		if *h.Hidden {
			s.action = hide
		}
	}
	in.Emit(s.member, s.append(make([]byte, 0, 64)))
	return nil
}
