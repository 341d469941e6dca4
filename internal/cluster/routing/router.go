// Package routing makes the index nodes of a cluster look like one index.
//
// It sends each partition's part of a request to the replica that is doing
// best, asks others if that one fails or is slow, and takes the first answer.
package routing

import (
	"cmp"
	"context"

	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A Roster lists the nodes.
type Roster interface {
	Name() string
	Nodes() []membership.Node
	Beats() int64
	Changed() <-chan struct{}
}

// Config is what a router needs.
type Config struct {
	Roster Roster
	// Local is this process's index node, if it has one. Client reaches the others.
	Local  Replica
	Client *http.Client
	// Timeout is how long the replicas of a partition get to answer.
	Timeout time.Duration
	// HedgeDelay is the wait before another replica is asked. Zero follows the recent 95th percentile.
	HedgeDelay time.Duration
	Log        *slog.Logger
	Metrics    prometheus.Registerer
}

// A Router implements [Replica] for a whole cluster.
type Router struct {
	config   Config
	connect  func(url string) Replica
	scores   *scores
	complete atomic.Bool
	calls    *prometheus.CounterVec
	hedges   *prometheus.CounterVec
}

// New returns a router.
func New(config Config) *Router {
	factory := promauto.With(config.Metrics)
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "tideline_partitions_unserved",
		Help: "Partitions that no live index node serves.",
	}, func() float64 {
		return float64(entity.Partitions - membership.Served(config.Roster.Nodes(), nil).Len())
	})
	return &Router{
		config:  config,
		scores:  newScores(),
		connect: func(url string) Replica { return remote{config.Client, url} },
		calls: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_index_calls_total",
			Help: "Calls to index nodes, by replica set and by whether they were answered, failed or abandoned.",
		}, []string{"replica_set", "outcome"}),
		hedges: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_hedges_total",
			Help: "Calls to a further replica, by whether they were sent, then won, or were over the budget.",
		}, []string{"outcome"}),
	}
}

// patience is how many heartbeats a new broker waits for all partitions before it makes do with some.
const patience = 15

// Ready returns nil once every partition has been served. It stays so when a
// node dies, or a load balancer would turn partial feeds into none.
func (r *Router) Ready() error {
	if !r.complete.Load() {
		served := membership.Served(r.config.Roster.Nodes(), nil)
		if served != entity.Everywhere && (served.Empty() || r.config.Roster.Beats() < patience) {
			return query.ErrUnavailable
		}
		r.complete.Store(true)
	}
	return nil
}

func (r *Router) replica(n *membership.Node) Replica {
	if n.Name == r.config.Roster.Name() {
		return r.config.Local
	}
	return r.connect(n.URL)
}

// alone reports whether this process's index node is the only one, and so there is nothing to choose or to hedge.
func (r *Router) alone() bool {
	nodes := r.config.Roster.Nodes()
	self := r.config.Roster.Name()
	for i := range nodes {
		if served := nodes[i].Serves(); nodes[i].Name == self && served != entity.Everywhere || nodes[i].Name != self && !served.Empty() {
			return false
		}
	}
	return true
}

// Relations implements [query.Index].
func (r *Router) Relations(ctx context.Context, viewer entity.Ref) (query.Relations, error) {
	if r.alone() {
		return r.config.Local.Relations(ctx, viewer)
	}
	answers, missing, err := gather(ctx, r, relationsCall, entity.Set{viewer}.Partitions(),
		func(ctx context.Context, replica Replica, _ entity.PartitionSet) (query.Relations, error) {
			return replica.Relations(ctx, viewer)
		})
	if err != nil || !missing.Empty() {
		return query.Relations{}, cmp.Or(err, query.ErrNoAnswer)
	}
	return answers[0], nil
}

// Search implements [query.Index].
func (r *Router) Search(ctx context.Context, request *query.Request) (query.Result, error) {
	if r.alone() {
		return r.config.Local.Search(ctx, request)
	}
	// A call that is abandoned may still be running when the caller goes on to change its request.
	frozen := *request
	frozen.Seen = append(query.Seen(nil), request.Seen...)
	wanted := request.Entities.Partitions()
	results, missing, err := gather(ctx, r, searchCall+kind(request.Order), wanted,
		func(ctx context.Context, replica Replica, partitions entity.PartitionSet) (query.Result, error) {
			part := frozen
			part.Entities = frozen.Entities.In(partitions)
			part.MaxBytes = shareOfBytes(frozen.MaxBytes, partitions.Len(), wanted.Len())
			return replica.Search(ctx, &part)
		})
	merged := request.Merge(results...)
	merged.Missing = missing
	return merged, err
}

// shareOfBytes keeps the answers of many nodes from adding up to many pages. A node gets twice its share, since
// activities are never spread evenly, and always enough for an ordinary page.
func shareOfBytes(bytes, partitions, wanted int) int {
	const ordinaryPage = 256 << 10
	return min(max(2*bytes/wanted*partitions, ordinaryPage), bytes)
}
