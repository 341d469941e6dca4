// Package dispatch sends each live event to the frontends that have a subscriber for its topic.
//
//	events ────┐
//	presence ──┼─ shuffle ─ events.by-topic ─ table ─ frontends
//	timelines ─┘                 ▲                        │
//	                             └──── subscriptions ─────┘
package dispatch

import (
	"context"
	"encoding/json"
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
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/tracking"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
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

// A Dispatcher is one node's part in the pipeline.
type Dispatcher struct {
	config  Config
	site    processor.Site
	shuffle *processor.Shuffle
	runner  *processor.Runner[*table]
	sent    *atomic.Int64
	// watched is when a table last saw a subscription to a live feed, in Unix nanoseconds.
	watched atomic.Int64
}

// New returns a dispatcher.
func New(config Config) *Dispatcher {
	d := &Dispatcher{config: config, site: processor.Site{Kafka: config.Kafka, Roster: config.Roster, Decoder: config.Decoder, Now: config.Now, Log: config.Log, Metrics: config.Metrics}}
	d.sent = config.Roster.Counter("dispatched")
	promauto.With(config.Metrics).NewCounterFunc(prometheus.CounterOpts{Name: "tideline_dispatched_events_total", Help: "Events sent to frontends, once for each."},
		func() float64 { return float64(d.sent.Load()) })
	d.shuffle = &processor.Shuffle{Site: d.site, Group: "events", Sink: config.Events, Translate: d.translate}
	d.runner = &processor.Runner[*table]{Site: d.site, Group: liveproto.Group, Input: kafka.EventsByTopic, Tick: time.Second, New: d.newTable}
	config.Roster.Describe(func(self *membership.Node) { self.LiveFeeds = d.watching() })
	return d
}

// retention is longer than the history that we promise, by the age that a client's last id and its list of topics can have.
func (d *Dispatcher) retention() time.Duration { return d.config.History + liveproto.RenewEvery }

func (d *Dispatcher) newTable(start processor.Start) *table {
	t := newTable(start, d.retention(), d.config.HistoryBytes/d.config.Events.Partitions)
	t.dispatched = func(e *liveproto.Event) {
		if e.Key != 0 { // An event that nobody listens to is not missing.
			d.config.Tracker.Start(e.Flow, e.Key, time.Unix(0, e.Time))
		}
	}
	t.watched = d.watch
	return t
}

// Run works until the context ends.
func (d *Dispatcher) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	name := d.config.Kafka.Name
	group.Go(func() error { return d.runner.Run(ctx) })
	group.Go(func() error { return d.shuffle.Run(ctx, name(kafka.Events), name(kafka.Presence)) })
	group.Go(func() error { return d.notify(ctx) })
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

func (d *Dispatcher) translate(in *processor.Input) error {
	if in.Topic == d.config.Kafka.Name(kafka.Presence) {
		return d.translatePresence(in)
	}
	data, err := in.JSON()
	if err != nil {
		return err
	}
	published, err := validate.Event(data)
	if err == nil {
		d.emit(in, liveproto.Event{
			Topic:     published.Topic,
			Data:      string(published.Data),
			Ephemeral: published.Ephemeral,
			Time:      in.Time.UnixNano(),
		}, tracking.Realtime)
	}
	return err
}

// translatePresence makes the event from the stored change, so that no crash can leave one without the other.
func (d *Dispatcher) translatePresence(in *processor.Input) error {
	var change struct {
		schemas.Presence
		Quiet bool `json:"quiet"`
	}
	if in.Value == nil {
		return nil
	} else if err := json.Unmarshal(in.Value, &change); err != nil || change.Quiet {
		return err
	}
	data, err := validate.Marshal(change.Presence)
	e := liveproto.Event{Topic: "presence:" + string(in.Key), Data: string(data)}
	flow := ""
	if change.Online && change.LastSeen != nil {
		e.Time = change.LastSeen.UnixNano()
		flow = tracking.Presence
	}
	d.emit(in, e, flow)
	return err
}

func (d *Dispatcher) emit(in *processor.Input, e liveproto.Event, flow string) {
	if key := d.config.Tracker.Sample(flow, int64(in.Origin.Source), in.Origin.Sequence); key != 0 && flow != "" {
		e.Flow = flow
		e.Key = key
	}
	in.Emit(e.Topic, e.Append(make([]byte, 0, 256)))
}
