package server

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/api/console"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/pipelines/presence"
)

const rolePresence = "presence"

// presencePipeline turns heartbeats into who is online.
type presencePipeline struct {
	interval time.Duration
	slack    time.Duration
}

func (p *presencePipeline) describe() pipeline {
	return pipeline{
		roles: []role{{name: rolePresence}},
		input: kafka.Heartbeats,
		topics: []kafka.Topic{
			{Name: kafka.Heartbeats, Partitions: kafka.InputPartitions, Configs: kafka.RetainedFor(time.Hour)},
			{Name: kafka.HeartbeatsByMember, Partitions: kafka.InputPartitions, Configs: kafka.RetainedFor(time.Hour)},
			{Name: kafka.Presence, Partitions: kafka.InputPartitions, Configs: kafka.Compacted()},
		},
		routes: auth.Rules{
			"POST /v1/heartbeats":                 {Scope: auth.ScopeWrite, Viewers: true},
			"GET /v1/presence":                    {Scope: auth.ScopeRead, Viewers: true},
			"PUT /v1/presence/{member}/hidden":    {Scope: auth.ScopeWrite, Viewers: true, Self: "member"},
			"DELETE /v1/presence/{member}/hidden": {Scope: auth.ScopeWrite, Viewers: true, Self: "member"},
			"GET /v1/admin/hidden":                {Scope: auth.ScopeAdmin},
			"POST /internal/v1/presence":          {Scope: auth.ScopeNode},
		},
		lane: console.Lane{
			Boxes: []string{"Members", rolePresence, roleDispatcher},
			Arrows: []console.Arrow{
				{Name: kafka.Heartbeats, Unit: "heartbeats", Topic: kafka.Heartbeats, Group: kafka.Heartbeats},
				{Name: kafka.Presence, Unit: "changes", Topic: kafka.Presence, Group: kafka.Events},
			},
		},
		addFlags: p.addFlags,
		check:    p.check,
		start:    p.start,
	}
}

func (p *presencePipeline) addFlags(flags *pflag.FlagSet) {
	flags.DurationVar(&p.interval, "presence-interval", 30*time.Second, "time between a connected member's heartbeats")
	flags.DurationVar(&p.slack, "presence-slack", 5*time.Second, "how late a heartbeat may be")
}

func (p *presencePipeline) check() error {
	if p.interval < 10*time.Millisecond || p.slack <= 0 {
		return settingsError("--presence-interval must be at least 10ms, and --presence-slack above 0")
	}
	return nil
}

func (p *presencePipeline) start(ctx context.Context, n *node) error {
	var local *presence.Node
	if n.settings.has(rolePresence) {
		local = presence.New(presence.Config{
			Kafka:    n.cluster,
			Roster:   n.roster,
			Decoder:  n.decoder,
			Interval: p.interval,
			Slack:    p.slack,
			Now:      time.Now,
			Log:      n.logOf(rolePresence),
			Metrics:  n.metrics,
		})
		n.addTask(local.Run)
		n.readiness.Add(rolePresence, local.Ready)
	}
	presence.RegisterExport(n.mux, n.cluster, n.decoder)
	return presence.Register(ctx, n.mux, local, n.cluster, n.roster, n.peers)
}
