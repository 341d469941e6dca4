package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/pipelines/dispatch"
	"github.com/tideline-feed/tideline/pipelines/latency"
	"github.com/tideline-feed/tideline/pipelines/presence"
	"github.com/tideline-feed/tideline/realtime"
)

// liveSettings are the flags of live delivery, presence and latency.
type liveSettings struct {
	history                         time.Duration
	peerURLs                        []string
	maxConnections                  int
	clientBuffer                    size
	presenceInterval, presenceSlack time.Duration
	flowTimeout                     time.Duration
	trackShare                      float64
	dataCentre                      string
}

func (s *liveSettings) addLiveFlags(flags *pflag.FlagSet) {
	s.clientBuffer = 1 << 20
	flags.DurationVar(&s.history, "history", 2*time.Minute, "how long a client may be away and still get every event that it missed")
	flags.StringSliceVar(&s.peerURLs, "peers", nil, "`URL,…` of a node in each other data centre, to forward events to")
	flags.IntVar(&s.maxConnections, "max-connections", 200_000, "streams that a frontend holds at once")
	flags.Var(&s.clientBuffer, "client-buffer", "events that may wait for one client before it is dropped")
	flags.DurationVar(&s.presenceInterval, "presence-interval", 30*time.Second, "time between a connected member's heartbeats")
	flags.DurationVar(&s.presenceSlack, "presence-slack", 5*time.Second, "how late a heartbeat may be")
	flags.DurationVar(&s.flowTimeout, "flow-timeout", 30*time.Second, "how long a start waits for its end, in a flow that declares no timeout")
	flags.Float64Var(&s.trackShare, "track-share", 0.05, "share of its own work that Tideline measures, from 0 to 1; the same on all nodes")
	flags.StringVar(&s.dataCentre, "data-centre", "", "`name` for the dimension dc of Tideline's own flows")
}

func (s *liveSettings) checkLive() error {
	switch {
	case s.history < time.Second || s.history > 30*time.Minute:
		return usageError("--history must be from 1s to 30m")
	case slices.ContainsFunc(s.peerURLs, func(url string) bool { return !isURL(url) }):
		return usageError("--peers takes URLs, such as https://tideline.eu.example.com")
	case s.presenceInterval < 10*time.Millisecond || s.presenceSlack <= 0:
		return usageError("--presence-interval must be at least 10ms, and --presence-slack above 0")
	case s.maxConnections < 1 || s.clientBuffer < 1 || s.flowTimeout <= 0:
		return usageError("--max-connections, --client-buffer and --flow-timeout must be above 0")
	case !(s.trackShare >= 0 && s.trackShare <= 1):
		return usageError("--track-share must be from 0 to 1")
	}
	return nil
}

func isURL(s string) bool { return strings.HasPrefix(s, "http://") || strings.HasPrefix(s, "https://") }

// Every node answers the pipelines' routes, and asks another where it lacks the role.

func (p *process) startEvents(ctx context.Context) error {
	events, err := keyed.NewWriter(ctx, p.cluster, kafka.EventsByTopic)
	if err != nil {
		return err
	}
	p.onStop(events.Close)
	dispatch.RegisterPeering(p.mux, events)
	if p.has(roleDispatcher) {
		d := dispatch.New(dispatch.Config{
			Kafka:        p.cluster,
			Roster:       p.roster,
			Events:       events,
			History:      p.history,
			HistoryBytes: int(p.budget.history),
			Await:        p.router.Await,
			Peers:        p.peerURLs,
			Client:       p.peerClient(p.peerKey),
			Decoder:      p.decoder,
			Tracker:      p.tracker,
			Now:          time.Now,
			Log:          p.log.With("role", roleDispatcher),
			Metrics:      p.metrics,
		})
		p.tasks = append(p.tasks, d.Run)
		p.readiness.Add(roleDispatcher, d.Ready)
		d.Register(p.mux)
	}
	var f *realtime.Frontend
	if p.has(roleFrontend) {
		f, err = realtime.New(realtime.Config{
			Kafka:          p.cluster,
			Roster:         p.roster,
			Events:         events,
			Peers:          p.peers,
			Index:          p.router,
			MaxConnections: p.maxConnections,
			ClientBytes:    int(p.clientBuffer),
			Heartbeat:      p.presenceInterval,
			Tracker:        p.tracker,
			Now:            time.Now,
			Log:            p.log.With("role", roleFrontend),
			Metrics:        p.metrics,
		})
		if err != nil {
			return err
		}
		p.onStop(f.Close)
		p.tasks = append(p.tasks, f.Run)
		p.drains = append(p.drains, f.Drain)
		p.readiness.Add(roleFrontend, f.Ready)
	}
	realtime.Register(p.mux, f, p.roster, p.peers)
	return nil
}

func (p *process) startPresence(ctx context.Context) error {
	var node *presence.Node
	if p.has(rolePresence) {
		node = presence.New(presence.Config{
			Kafka:    p.cluster,
			Roster:   p.roster,
			Decoder:  p.decoder,
			Interval: p.presenceInterval,
			Slack:    p.presenceSlack,
			Now:      time.Now,
			Log:      p.log.With("role", rolePresence),
			Metrics:  p.metrics,
		})
		p.tasks = append(p.tasks, node.Run)
		p.readiness.Add(rolePresence, node.Ready)
	}
	presence.RegisterExport(p.mux, p.cluster, p.decoder)
	return presence.Register(ctx, p.mux, node, p.cluster, p.roster, p.peers)
}

func (p *process) startLatency(context.Context) error {
	flows := catalog.NewShelf(p.catalog, "flow", flow.Parse, nil)
	flows.Register(p.mux, catalog.Guards[*flow.Flow]{})
	var node *latency.Node
	if p.has(roleLatency) {
		node = latency.New(latency.Config{
			Kafka:      p.cluster,
			Roster:     p.roster,
			Decoder:    p.decoder,
			Flows:      flows,
			Timeout:    p.flowTimeout,
			StateBytes: p.budget.joins,
			Now:        time.Now,
			Log:        p.log.With("role", roleLatency),
			Metrics:    p.metrics,
		})
		p.tasks = append(p.tasks, node.Run)
		p.readiness.Add(roleLatency, node.Ready)
	}
	latency.Register(p.mux, node, p.roster, p.peers)
	return nil
}
