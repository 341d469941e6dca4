// Package realtime is the frontend: it holds Server-sent events connections and their subscriptions.
//
// It tells the dispatchers which topics it has subscribers for, merges what they
// send into one order, and encodes each event once. It keeps nothing that a
// client needs: one that reconnects anywhere gets what it missed from the dispatchers.
package realtime

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// Config is what a frontend needs.
type Config struct {
	Kafka  *kafka.Cluster
	Roster *membership.Roster
	// Events writes to the dispatchers' keyed topic, and Peers calls them.
	Events *keyed.Writer
	Peers  *http.Client
	// Index says whom the viewer of a live feed follows.
	Index query.Index

	MaxConnections int
	// ClientBytes is how much may wait for one client before it is dropped.
	ClientBytes int
	// Heartbeat is the time between a connected member's heartbeats.
	Heartbeat time.Duration

	Tracker *tracking.Tracker
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Frontend holds one node's connections.
type Frontend struct {
	hub
	config Config
	// name is new for each run, so that nothing is sent for the subscriptions of the last.
	name     string
	members  members
	metrics  metrics
	lifetime context.Context
	end      func()
	draining atomic.Bool

	// The hub's lock guards these: the connections whose changes are to be saved, and how many saves were asked for and done.
	unsaved      []*connection
	saves, saved int64
}

type metrics struct {
	messages *atomic.Int64
	replayed prometheus.Counter
	closed   *prometheus.CounterVec
}

// New returns a frontend, which the caller closes.
func New(config Config) (f *Frontend, err error) {
	config.MaxConnections = connectionLimit(config.MaxConnections, config.Log)
	f = &Frontend{config: config, name: config.Roster.Name() + "~" + rand.Text()[:8]}
	f.init([3]byte(config.Events.TopicID[:]), config.Events.Partitions)
	f.lifetime, f.end = context.WithCancel(context.Background())
	factory := promauto.With(config.Metrics)
	f.metrics = metrics{
		messages: config.Roster.Counter("messages"),
		replayed: factory.NewCounter(prometheus.CounterOpts{Name: "tideline_stream_replayed_total", Help: "Events that clients had missed and were sent on reconnecting."}),
		closed:   factory.NewCounterVec(prometheus.CounterOpts{Name: "tideline_stream_closed_total", Help: "Streams that have ended, by reason."}, []string{"reason"}),
	}
	factory.NewCounterFunc(prometheus.CounterOpts{Name: "tideline_stream_messages_total", Help: "Events and keep-alives written to clients."},
		func() float64 { return float64(f.metrics.messages.Load()) })
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "tideline_stream_connections", Help: "Open streams."}, func() (n float64) {
		f.locked(func() { n = float64(len(f.connections)) })
		return n
	})
	f.members.producer, err = config.Kafka.Producer("heartbeats", kgo.DefaultProduceTopic(config.Kafka.Name(kafka.Heartbeats)), kgo.ProducerLinger(0))
	return f, err
}

// Close gives Kafka a moment to take the last heartbeats.
func (f *Frontend) Close() { kafka.FlushAndClose(f.members.producer) }

// Run delivers until the context ends, and then closes all connections.
func (f *Frontend) Run(ctx context.Context) error {
	defer context.AfterFunc(ctx, f.end)()
	var running sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		running.Go(f.sweep)
	}
	for p := range f.partitions {
		running.Go(func() { f.listen(f.lifetime, int32(p)) })
	}
	running.Go(func() { f.tend(f.lifetime) })
	running.Go(func() { f.members.run(f.lifetime, f.config.Heartbeat) })
	err := f.keepLeases(f.lifetime)

	f.end()
	f.draining.Store(true)
	f.locked(func() {
		for _, c := range f.connections {
			f.close(c, "drained")
		}
		f.stopped = true
		f.sweeping.Broadcast()
	})
	running.Wait()
	return err
}

// Ready returns nil while what this frontend writes to each partition comes back through its dispatcher.
func (f *Frontend) Ready() (err error) {
	if f.draining.Load() {
		return errDraining
	}
	f.locked(func() {
		for i := range f.partitions {
			if f.config.Now().Sub(f.partitions[i].confirmed) > stuckAfter {
				err = fmt.Errorf("no dispatcher delivers partition %d of the events", i)
			}
		}
	})
	return err
}

// Register adds the routes. A node with no frontend passes nil, and then only sends changes on to the right one.
func Register(mux *api.Mux, f *Frontend, nodes *membership.Roster, peers *http.Client) {
	if f != nil {
		mux.Handle("GET /v1/stream", f.stream)
	}
	change := func(w http.ResponseWriter, r *http.Request) error {
		name, token, _ := strings.Cut(r.PathValue("id"), "~")
		switch node := nodes.Find(name); {
		case name == nodes.Name() && f != nil:
			return f.change(w, r, token)
		case node == nil || node.Silent || name == nodes.Name():
			return errNoConnection
		default:
			return api.Forward(w, r, peers, node.URL)
		}
	}
	mux.Handle("PUT /v1/connections/{id}/topics/{topic}", change)
	mux.Handle("DELETE /v1/connections/{id}/topics/{topic}", change)
}
