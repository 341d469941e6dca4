// Package admin serves the operator's routes: the cluster's status, operations on one node, dead letters and traces.
//
// Any node answers them, and forwards what another node must do. The package has no state of its own. Its answers are
// exported types, which the command line decodes.
package admin

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Config is what the routes need.
type Config struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Watches *catalog.Collection[viewertrace.Watch]
	Journal *viewertrace.Journal
	// Peers reaches the other nodes.
	Peers *http.Client
	// Operations are this node's.
	Operations Operations
	Now        func() time.Time
}

// Operations are what one node can be told to do, by name.
type Operations map[string]api.Handler

// Done is the answer of an operation that has nothing else to say.
var Done = map[string]bool{"done": true}

// Answer makes an operation of a function from its parameters to its answer.
func Answer(answer func(context.Context, url.Values) (any, error)) api.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		values, err := api.Query(r)
		if err != nil {
			return err
		}
		result, err := answer(r.Context(), values)
		if err != nil {
			return err
		}
		api.WriteJSON(w, http.StatusOK, result)
		return nil
	}
}

// Do makes an operation that takes no parameters and answers [Done].
func Do(do func() error) api.Handler {
	return Answer(func(context.Context, url.Values) (any, error) { return Done, do() })
}

// lagTimeout is how long the status waits for Kafka. The rest of it needs no Kafka, and matters most when that is away.
const lagTimeout = 2 * time.Second

type routes struct {
	cluster    *kafka.Cluster
	roster     *membership.Roster
	peers      *http.Client
	operations Operations
	now        func() time.Time
}

// Register adds the routes.
func Register(mux *api.Mux, config Config) {
	operations := Operations{
		"trace": Answer(func(context.Context, url.Values) (any, error) { return config.Journal.Events(), nil }),
	}
	maps.Copy(operations, config.Operations)
	a := &routes{
		cluster:    config.Kafka,
		roster:     config.Roster,
		peers:      config.Peers,
		operations: operations,
		now:        config.Now,
	}
	mux.Handle("GET /v1/status", Answer(a.status))
	mux.Handle("POST /v1/admin/nodes/{node}/{operation}", a.operate)
	mux.Handle("GET /v1/admin/deadletters", Answer(a.listDeadLetters))
	mux.Handle("POST /v1/admin/deadletters/replay", Answer(a.replayDeadLetters))
	config.Watches.Register(mux, catalog.Guards[viewertrace.Watch]{})
}

func (a *routes) status(ctx context.Context, _ url.Values) (any, error) {
	nodes := a.roster.Nodes()
	return Status{
		Nodes:    nodes,
		Replicas: countReplicas(nodes),
		Unserved: entity.Everywhere.Without(membership.Served(nodes, nil)),
		InputLag: a.inputLag(ctx, nodes),
	}, nil
}

// countReplicas returns, for each partition, how many live nodes serve it.
func countReplicas(nodes []membership.Node) []int {
	replicas := make([]int, entity.Partitions)
	for _, node := range nodes {
		if node.Silent {
			continue
		}
		for partition := range node.Serves().All() {
			replicas[partition]++
		}
	}
	return replicas
}

// inputLag returns the partitioners' lag, or nil if Kafka does not tell it in time.
func (a *routes) inputLag(ctx context.Context, nodes []membership.Node) *int64 {
	ctx, cancel := context.WithTimeout(ctx, lagTimeout)
	defer cancel()
	group := a.cluster.Name(kafka.PartitionerGroup)
	_, lag, err := a.cluster.Progress(ctx, group, membership.Inputs(nodes, a.cluster))
	if err != nil {
		return nil
	}
	return &lag
}

// operate does an operation if it is for this node, and else forwards it.
func (a *routes) operate(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("node")
	node := a.roster.Find(name)
	if node == nil {
		return api.NewProblem(http.StatusNotFound, "there is no node %.70q; GET /v1/status lists them", name)
	}
	if name != a.roster.Name() {
		return api.Forward(w, r, a.peers, node.URL)
	}
	operation := r.PathValue("operation")
	handler := a.operations[operation]
	if handler == nil {
		known := slices.Sorted(maps.Keys(a.operations))
		return api.NewProblem(http.StatusNotFound, "this node has no operation %.40q; it has %q", operation, known)
	}
	return handler(w, r)
}
