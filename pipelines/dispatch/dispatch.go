// Package dispatch sends each live event to the frontends that have a subscriber for its topic.
//
//	events ────┐
//	presence ──┼─ shuffle ─ events.by-topic ─ table ─ frontends
//	timelines ─┘                 ▲                        │
//	                             └──────── leases ────────┘
//
// Shuffles turn what is published, each change in presence and each new activity into events in one keyed topic.
// Frontends write their subscriptions there too, as leases. A table processes each partition of that topic. It knows
// which frontend wants which topic, and holds the last minutes of events as a history.
//
// A dispatcher stores nothing, and does not track what it has sent. Its tables are restored from the keyed topic, and a
// frontend asks for events from a position. So a crash or a move of a partition neither loses nor repeats an event.
package dispatch

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/tracking"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// Config is what a dispatcher needs.
type Config struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Decoder *schemaregistry.Decoder
	// Events writes to the keyed topic.
	Events *keyed.Writer
	// History is how long a client may be away and miss nothing, as far as HistoryBytes hold that much.
	History      time.Duration
	HistoryBytes int
	// Await returns once the index nodes have applied the timelines topic up to the given offsets.
	Await func(context.Context, kafka.Offsets) error
	// Peers are the URLs of other data centres, which Client reaches.
	Peers   []string
	Client  *http.Client
	Tracker *tracking.Tracker
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Dispatcher is one node's part in the pipeline. It has no lock: the runner guards each table, and the rest is atomic
// or never changes.
type Dispatcher struct {
	config Config
	env    processor.Environment
	// shuffle copies what is published, and the changes in presence.
	shuffle *processor.Shuffle
	runner  *processor.Runner[*table]
	// sent counts the events that have been sent, once for each frontend.
	sent *atomic.Int64
	// lastFeedLease is when a table last saw a lease for a live feed, in Unix nanoseconds.
	lastFeedLease atomic.Int64
}

// New returns a dispatcher.
func New(config Config) *Dispatcher {
	env := processor.Environment{
		Kafka:   config.Kafka,
		Roster:  config.Roster,
		Decoder: config.Decoder,
		Now:     config.Now,
		Log:     config.Log,
		Metrics: config.Metrics,
	}
	d := &Dispatcher{config: config, env: env, sent: config.Roster.Counter("dispatched")}
	d.shuffle = &processor.Shuffle{Env: env, Group: "events", Sink: config.Events, Translate: d.translate}
	d.runner = &processor.Runner[*table]{
		Env:   env,
		Group: liveproto.Group,
		Input: kafka.EventsByTopic,
		Tick:  time.Second,
		New:   d.newTable,
	}
	promauto.With(config.Metrics).NewCounterFunc(prometheus.CounterOpts{
		Name: "tideline_dispatched_events_total",
		Help: "Events sent to frontends, once for each.",
	}, func() float64 { return float64(d.sent.Load()) })
	config.Roster.Describe(func(self *membership.Node) { self.LiveFeeds = d.hasLiveFeeds() })
	return d
}

// retention is how long the history holds an event. That is longer than a client may be away, since its last id and the
// saved changes to its topics were up to one renewal old when it left.
func (d *Dispatcher) retention() time.Duration { return d.config.History + liveproto.RenewEvery }

func (d *Dispatcher) newTable(start processor.Start) *table {
	return newTable(start, tableConfig{
		retention:    d.retention(),
		historyBytes: d.config.HistoryBytes / d.config.Events.Partitions,
		onDispatch:   d.trackStart,
		onFeedLease:  d.noteFeedLease,
	})
}

// trackStart starts the measurement of a sampled event. That waits until the event is known to have a subscriber, since
// one that has none would be counted as missing.
func (d *Dispatcher) trackStart(event *liveproto.Event) {
	if event.Key != 0 {
		d.config.Tracker.Start(event.Flow, event.Key, time.Unix(0, event.Time))
	}
}

// Run works until the context ends.
func (d *Dispatcher) Run(ctx context.Context) error {
	events := d.config.Kafka.Name(kafka.Events)
	presence := d.config.Kafka.Name(kafka.Presence)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.runner.Run(ctx) })
	group.Go(func() error { return d.shuffle.Run(ctx, events, presence) })
	group.Go(func() error { return d.shuffleTimelines(ctx) })
	for _, url := range d.config.Peers {
		group.Go(func() error { return d.forward(ctx, url) })
	}
	return group.Wait()
}

// Ready returns nil while events get through.
func (d *Dispatcher) Ready() error {
	if d.shuffle.Stuck() {
		return errors.New("Kafka is not taking events") //nolint:staticcheck // It is a name.
	}
	return d.runner.Ready()
}
