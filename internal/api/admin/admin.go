// Package admin serves the operator's routes. Any node answers them, and passes
// on what another node must do.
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
	Watches *catalog.Shelf[viewertrace.Watch]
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
		v, err := answer(r.Context(), values)
		if err == nil {
			api.WriteJSON(w, http.StatusOK, v)
		}
		return err
	}
}

// Do makes an operation that takes no parameters and answers [Done].
func Do(do func() error) api.Handler {
	return Answer(func(context.Context, url.Values) (any, error) { return Done, do() })
}

type routes struct{ Config }

// Register adds the routes.
func Register(mux *api.Mux, config Config) {
	a := routes{config}
	a.Operations = Operations{"trace": Answer(func(context.Context, url.Values) (any, error) { return a.Journal.Events(), nil })}
	maps.Copy(a.Operations, config.Operations)
	mux.Handle("GET /v1/status", Answer(a.status))
	mux.Handle("POST /v1/admin/nodes/{node}/{operation}", a.operate)
	mux.Handle("GET /v1/admin/deadletters", Answer(a.listDeadLetters))
	mux.Handle("POST /v1/admin/deadletters/replay", Answer(a.replayDeadLetters))
	a.Watches.Register(mux, catalog.Guards[viewertrace.Watch]{})
}

func (a routes) status(ctx context.Context, _ url.Values) (any, error) {
	s := Status{Nodes: a.Roster.Nodes(), Replicas: make([]int, entity.Partitions)}
	for _, n := range s.Nodes {
		for p := range n.Serves().All() {
			if !n.Silent {
				s.Replicas[p]++
			}
		}
	}
	s.Unserved = entity.Everywhere.Without(membership.Served(s.Nodes, nil))
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if _, lag, err := a.Kafka.Progress(ctx, a.Kafka.Name(kafka.PartitionerGroup), membership.Inputs(s.Nodes, a.Kafka)); err == nil {
		s.InputLag = &lag
	}
	return s, nil
}

func (a routes) operate(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("node")
	operation := r.PathValue("operation")
	if node := a.Roster.Find(name); node == nil {
		return api.NewProblem(http.StatusNotFound, "there is no node %.70q; GET /v1/status lists them", name)
	} else if name != a.Roster.Name() {
		return api.Forward(w, r, a.Peers, node.URL)
	}
	if a.Operations[operation] == nil {
		return api.NewProblem(http.StatusNotFound, "this node has no operation %.40q; it has %q", operation, slices.Sorted(maps.Keys(a.Operations)))
	}
	return a.Operations[operation](w, r)
}
