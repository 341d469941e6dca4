// Package routing makes the index nodes of a cluster look like one index.
//
// A read goes, for each partition, to the replica that is doing best. If that one fails or is slow, others are asked,
// and the first answer is taken; see [gathering]. A write that waits, waits for every replica that a read might go to;
// see [Router.Await]. The router knows the nodes only from the roster, and holds no data.
package routing

import (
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

// A Roster is the part of a [membership.Roster] that a router uses.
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

// A Router implements [Replica] for a whole cluster. Any number of goroutines may use it.
type Router struct {
	config  Config
	connect func(url string) Replica
	scores  *scores
	// ready is set once [Router.Ready] has passed.
	ready  atomic.Bool
	calls  *prometheus.CounterVec
	hedges *prometheus.CounterVec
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
		connect: func(url string) Replica { return remote{client: config.Client, url: url} },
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

// readyAfterBeats is how many heartbeats a new broker waits for all partitions before it makes do with some.
const readyAfterBeats = 15

// Ready returns nil once every partition has been served. It stays so when a node dies, or a load balancer would turn
// partial feeds into none.
func (r *Router) Ready() error {
	if r.ready.Load() {
		return nil
	}
	served := membership.Served(r.config.Roster.Nodes(), nil)
	makesDo := !served.Empty() && r.config.Roster.Beats() >= readyAfterBeats
	if served != entity.Everywhere && !makesDo {
		return query.ErrUnavailable
	}
	r.ready.Store(true)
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
		served := nodes[i].Serves()
		isSelf := nodes[i].Name == self
		if isSelf && served != entity.Everywhere {
			return false
		}
		if !isSelf && !served.Empty() {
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
	ask := func(ctx context.Context, replica Replica, _ entity.PartitionSet) (query.Relations, error) {
		return replica.Relations(ctx, viewer)
	}
	answers, missing, err := gather(ctx, r, relationsCall, entity.Set{viewer}.Partitions(), ask)
	if err != nil {
		return query.Relations{}, err
	}
	if !missing.Empty() {
		return query.Relations{}, query.ErrNoAnswer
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
	ask := func(ctx context.Context, replica Replica, partitions entity.PartitionSet) (query.Result, error) {
		part := frozen
		part.Entities = frozen.Entities.In(partitions)
		part.MaxBytes = shareOfBytes(frozen.MaxBytes, partitions.Len(), wanted.Len())
		return replica.Search(ctx, &part)
	}
	results, missing, err := gather(ctx, r, searchCall(request.Order), wanted, ask)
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
