package realtime

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/tracking"
	"github.com/tideline-feed/tideline/internal/wakeup"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/sse"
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

// A Frontend holds one node's connections. Its fields never change, and the package's comment describes their parts.
type Frontend struct {
	// lifetime ends when the frontend stops. It is older than the context of Run, since a stream can come before that.
	lifetime context.Context
	stop     context.CancelFunc

	registry   *registry
	queue      *writeQueue
	writers    *writers
	leases     *leaseWriter
	listeners  *listeners
	watchdog   *watchdog
	heartbeats *heartbeats
	opener     *opener
	changer    *topicChanger
}

// New returns a frontend, which the caller closes.
func New(config Config) (f *Frontend, err error) {
	config.MaxConnections = connectionLimit(config.MaxConnections, config.Log)
	topic := kgo.DefaultProduceTopic(config.Kafka.Name(kafka.Heartbeats))
	producer, err := config.Kafka.Producer("heartbeats", topic, kgo.ProducerLinger(0))
	if err != nil {
		return nil, err
	}
	return assemble(config, config.Roster.Name(), producer, config.Roster.Counter("messages")), nil
}

// assemble makes the parts, each after those that it uses. It starts nothing, and does no I/O.
func assemble(config Config, node string, heartbeatProducer *kgo.Client, messages *atomic.Int64) *Frontend {
	lifetime, stop := context.WithCancel(context.Background())
	mu := new(sync.Mutex)
	partitions := config.Events.Partitions
	// The name is new for each run, so that no dispatcher sends events for the subscriptions of the last.
	name := node + "~" + rand.Text()[:8]
	leasesDue := wakeup.NewTrigger()

	metrics := newMetrics(config.Metrics, messages)
	heartbeats := &heartbeats{producer: heartbeatProducer, interval: config.Heartbeat}
	dispatchers := &dispatcherClient{roster: config.Roster, client: config.Peers, partitions: partitions}
	order := newOrder(mu, eventid.Epoch(config.Events.TopicID[:]), partitions)
	topics := newTopicTable(partitions, leasesDue)
	changes := &changeLog{leasesDue: leasesDue, now: config.Now}
	queue := newWriteQueue(mu)
	merger := &merger{order: order, topics: topics, queue: queue}
	feeds := &liveFeeds{
		mu:          mu,
		lifetime:    lifetime,
		order:       order,
		topics:      topics,
		queue:       queue,
		dispatchers: dispatchers,
		index:       config.Index,
		now:         config.Now,
		byTopic:     make(map[string]*liveFeed),
	}
	registry := &registry{
		mu:             mu,
		maxConnections: config.MaxConnections,
		order:          order,
		topics:         topics,
		feeds:          feeds,
		changes:        changes,
		queue:          queue,
		heartbeats:     heartbeats,
		closed:         metrics.closed,
		byToken:        make(map[string]*connection),
		perViewer:      make(map[string]int),
	}
	feeds.closeLocked = registry.closeLocked // This is the only cycle among the parts.
	registerConnectionsGauge(config.Metrics, registry.count)
	leases := &leaseWriter{
		mu:         mu,
		frontend:   name,
		cluster:    config.Kafka,
		events:     config.Events,
		due:        leasesDue,
		order:      order,
		topics:     topics,
		merger:     merger,
		registry:   registry,
		changes:    changes,
		now:        config.Now,
		log:        config.Log,
		partitions: newLeaseStates(partitions),
	}

	return &Frontend{
		lifetime:   lifetime,
		stop:       stop,
		registry:   registry,
		queue:      queue,
		leases:     leases,
		heartbeats: heartbeats,
		writers: &writers{
			queue:    queue,
			registry: registry,
			tracker:  config.Tracker,
			now:      config.Now,
			messages: metrics.messages,
		},
		listeners: &listeners{
			mu:          mu,
			frontend:    name,
			dispatchers: dispatchers,
			order:       order,
			merger:      merger,
			leases:      leases,
			log:         config.Log,
		},
		watchdog: &watchdog{
			mu:          mu,
			clientBytes: config.ClientBytes,
			order:       order,
			registry:    registry,
			queue:       queue,
			now:         config.Now,
		},
		opener: &opener{
			mu:          mu,
			node:        node,
			order:       order,
			registry:    registry,
			leases:      leases,
			dispatchers: dispatchers,
			now:         config.Now,
			replayed:    metrics.replayed,
		},
		changer: &topicChanger{mu: mu, order: order, registry: registry, changes: changes, queue: queue},
	}
}

// Close gives Kafka a moment to take the last heartbeats.
func (f *Frontend) Close() { f.heartbeats.close() }

// Run delivers until the context ends, and then closes all connections.
func (f *Frontend) Run(ctx context.Context) error {
	unlink := context.AfterFunc(ctx, f.stop)
	defer unlink()

	var running sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		running.Go(f.writers.run)
	}
	running.Go(func() { f.listeners.run(f.lifetime) })
	running.Go(func() { f.watchdog.run(f.lifetime) })
	running.Go(func() { f.heartbeats.run(f.lifetime) })
	err := f.leases.run(f.lifetime)

	f.stop()
	f.registry.closeAll()
	f.queue.stop()
	running.Wait()
	return err
}

// Drain is for a frontend that is about to stop. It takes no more streams, and closes those that it has at a steady
// pace, so that the other frontends don't get them all back at once.
func (f *Frontend) Drain(ctx context.Context) { f.registry.drain(ctx) }

// Ready returns nil while what this frontend writes to each partition comes back through its dispatcher.
func (f *Frontend) Ready() (err error) {
	if f.registry.draining.Load() {
		return errDraining
	}
	return f.leases.checkDelivery()
}

// Register adds the routes. A node with no frontend passes nil, and then only sends changes on to the right one.
func Register(mux *api.Mux, f *Frontend, nodes *membership.Roster, peers *http.Client) {
	router := &changeRouter{roster: nodes, peers: peers}
	if f != nil {
		router.local = f.changer
		mux.Handle("GET /v1/stream", streamHandler(sse.Protocol{}, f.opener, f.writers))
	}
	mux.Handle("PUT /v1/connections/{id}/topics/{topic}", router.serve)
	mux.Handle("DELETE /v1/connections/{id}/topics/{topic}", router.serve)
}
