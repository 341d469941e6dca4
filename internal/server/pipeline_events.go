package server

import (
	"context"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/api/console"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/dispatch"
	"github.com/tideline-feed/tideline/realtime"
)

const (
	roleDispatcher = "dispatcher"
	roleFrontend   = "frontend"
)

// eventsPipeline takes live events through the dispatchers to the frontends, and so to clients.
type eventsPipeline struct {
	// presence says how often a frontend sends the heartbeats of its members.
	presence *presencePipeline

	history        time.Duration
	peerURLs       []string
	maxConnections int
	clientBuffer   size
}

func (p *eventsPipeline) describe() pipeline {
	return pipeline{
		roles: []role{{name: roleDispatcher, stateWeight: 1}, {name: roleFrontend}},
		input: kafka.Events,
		topics: []kafka.Topic{
			{Name: kafka.Events, Partitions: kafka.InputPartitions, Configs: kafka.RetainedFor(time.Hour)},
			{Name: kafka.EventsByTopic, Partitions: kafka.InputPartitions, Configs: kafka.RetainedFor(time.Hour)},
		},
		routes: auth.Rules{
			"POST /v1/topics/{topic}/events":             {Scope: auth.ScopePublish, Viewers: true},
			"GET /v1/stream":                             {Scope: auth.ScopeRead, Viewers: true},
			"PUT /v1/connections/{id}/topics/{topic}":    {Scope: auth.ScopeRead, Viewers: true},
			"DELETE /v1/connections/{id}/topics/{topic}": {Scope: auth.ScopeRead, Viewers: true},
			"POST /internal/v1/peer-events":              {Scope: auth.ScopePeer},
			"POST /internal/v1/stream":                   {Scope: auth.ScopeNode},
			"POST /internal/v1/history":                  {Scope: auth.ScopeNode},
		},
		lane: console.Lane{
			Boxes: []string{"Publishers", roleDispatcher, roleFrontend, "Browsers"},
			Arrows: []console.Arrow{
				{Name: kafka.Events, Unit: "events", Topic: kafka.Events, Group: kafka.Events},
				{Name: "dispatched", Unit: "events"},
				{Name: "messages", Unit: "messages"},
			},
		},
		addFlags: p.addFlags,
		check:    p.check,
		start:    p.start,
	}
}

func (p *eventsPipeline) addFlags(flags *pflag.FlagSet) {
	p.clientBuffer = 1 << 20
	flags.DurationVar(&p.history, "history", 2*time.Minute,
		"how long a client may be away and still get every event that it missed")
	flags.StringSliceVar(&p.peerURLs, "peers", nil, "`URL,…` of a node in each other data centre, to forward events to")
	flags.IntVar(&p.maxConnections, "max-connections", 200_000, "streams that a frontend holds at once")
	flags.Var(&p.clientBuffer, "client-buffer", "events that may wait for one client before it is dropped")
}

func (p *eventsPipeline) check() error {
	switch {
	case p.history < time.Second || p.history > 30*time.Minute:
		return settingsError("--history must be from 1s to 30m")
	case !areURLs(p.peerURLs...):
		return settingsError("--peers takes URLs, such as https://tideline.eu.example.com")
	case p.maxConnections < 1 || p.clientBuffer < 1:
		return settingsError("--max-connections and --client-buffer must be above 0")
	}
	return nil
}

func (p *eventsPipeline) start(ctx context.Context, n *node) error {
	events, err := keyed.NewWriter(ctx, n.cluster, kafka.EventsByTopic)
	if err != nil {
		return err
	}
	n.onStop(events.Close)
	dispatch.RegisterPeering(n.mux, events)
	if n.settings.has(roleDispatcher) {
		p.startDispatcher(n, events)
	}
	var frontend *realtime.Frontend
	if n.settings.has(roleFrontend) {
		frontend, err = p.startFrontend(n, events)
		if err != nil {
			return err
		}
	}
	realtime.Register(n.mux, frontend, n.roster, n.peers)
	return nil
}

func (p *eventsPipeline) startDispatcher(n *node, events *keyed.Writer) {
	dispatcher := dispatch.New(dispatch.Config{
		Kafka:        n.cluster,
		Roster:       n.roster,
		Events:       events,
		History:      p.history,
		HistoryBytes: int(n.budget.state[roleDispatcher]),
		Await:        n.router.Await,
		Peers:        p.peerURLs,
		Client:       n.newPeerClient(n.settings.security.peerKey),
		Decoder:      n.decoder,
		Tracker:      n.tracker,
		Now:          time.Now,
		Log:          n.logOf(roleDispatcher),
		Metrics:      n.metrics,
	})
	n.addTask(dispatcher.Run)
	n.readiness.Add(roleDispatcher, dispatcher.Ready)
	dispatcher.Register(n.mux)
}

func (p *eventsPipeline) startFrontend(n *node, events *keyed.Writer) (*realtime.Frontend, error) {
	frontend, err := realtime.New(realtime.Config{
		Kafka:          n.cluster,
		Roster:         n.roster,
		Events:         events,
		Peers:          n.peers,
		Index:          n.router,
		MaxConnections: p.maxConnections,
		ClientBytes:    int(p.clientBuffer),
		Heartbeat:      p.presence.interval,
		Tracker:        n.tracker,
		Now:            time.Now,
		Log:            n.logOf(roleFrontend),
		Metrics:        n.metrics,
	})
	if err != nil {
		return nil, err
	}
	n.onStop(frontend.Close)
	n.addTask(frontend.Run)
	n.onDrain(frontend.Drain)
	n.readiness.Add(roleFrontend, frontend.Ready)
	return frontend, nil
}
