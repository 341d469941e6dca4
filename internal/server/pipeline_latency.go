package server

import (
	"context"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/api/console"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/latency"
)

const roleLatency = "latency"

// latencyPipeline joins tracking events, and sums them up by flow and minute.
type latencyPipeline struct {
	flowTimeout time.Duration
}

func (p *latencyPipeline) describe() pipeline {
	const day = 24 * time.Hour
	// The joins delete their own old checkpoints, and Kafka frees the room a segment at a time.
	checkpoints := kafka.TopicConfigs{"retention.ms": "-1", "segment.bytes": strconv.Itoa(32 << 20)}
	summaries := kafka.RetainedFor(7 * day)
	summaries["cleanup.policy"] = "compact,delete"
	return pipeline{
		roles: []role{{name: roleLatency, stateWeight: 2}},
		input: kafka.Tracking,
		topics: []kafka.Topic{
			{Name: kafka.Tracking, Partitions: kafka.InputPartitions, Configs: kafka.RetainedFor(day)},
			{Name: kafka.TrackingByKey, Partitions: kafka.InputPartitions, Configs: kafka.RetainedFor(day)},
			{Name: kafka.LatencyJoins, Partitions: kafka.InputPartitions, Configs: checkpoints},
			{Name: kafka.LatencyDeltas, Partitions: 1, Configs: kafka.RetainedFor(day)},
			{Name: kafka.Latency, Partitions: 1, Configs: summaries},
		},
		routes: auth.Rules{
			"POST /v1/tracking":       {Scope: auth.ScopeWrite},
			"GET /v1/latency":         {Scope: auth.ScopeMonitor},
			"GET /v1/latency/{flow}":  {Scope: auth.ScopeMonitor},
			"GET /v1/flows":           {Scope: auth.ScopeMonitor},
			"GET /v1/flows/{name}":    {Scope: auth.ScopeMonitor},
			"PUT /v1/flows/{name}":    {Scope: auth.ScopeAdmin},
			"DELETE /v1/flows/{name}": {Scope: auth.ScopeAdmin},
		},
		lane: console.Lane{
			Boxes: []string{"Trackers", roleLatency, "Summaries"},
			Arrows: []console.Arrow{
				{Name: kafka.Tracking, Unit: "events", Topic: kafka.Tracking, Group: kafka.Tracking},
				{Name: kafka.Latency, Unit: "summaries", Topic: kafka.Latency},
			},
		},
		addFlags: p.addFlags,
		check:    p.check,
		start:    p.start,
	}
}

func (p *latencyPipeline) addFlags(flags *pflag.FlagSet) {
	flags.DurationVar(&p.flowTimeout, "flow-timeout", 30*time.Second,
		"how long a start waits for its end, in a flow that declares no timeout")
}

func (p *latencyPipeline) check() error {
	if p.flowTimeout <= 0 {
		return settingsError("--flow-timeout must be above 0")
	}
	return nil
}

func (p *latencyPipeline) start(_ context.Context, n *node) error {
	flows := catalog.NewCollection(n.catalog, "flow", flow.Parse, nil)
	flows.Register(n.mux, catalog.Guards[*flow.Flow]{})
	var local *latency.Node
	if n.settings.has(roleLatency) {
		local = latency.New(latency.Config{
			Kafka:      n.cluster,
			Roster:     n.roster,
			Decoder:    n.decoder,
			Flows:      flows,
			Timeout:    p.flowTimeout,
			StateBytes: n.budget.state[roleLatency],
			Now:        time.Now,
			Log:        n.logOf(roleLatency),
			Metrics:    n.metrics,
		})
		n.addTask(local.Run)
		n.readiness.Add(roleLatency, local.Ready)
	}
	latency.Register(n.mux, local, n.roster, n.peers)
	return nil
}
