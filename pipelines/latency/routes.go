package latency

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// queryTimeout is longer than an orderly rebalance takes.
const queryTimeout = 3 * time.Second

// routes answers queries on any node. Its fields never change.
type routes struct {
	local *Node // Nil on a node without the role.
	nodes *membership.Roster
	peers *http.Client
}

// Register adds the routes. A node without the role passes nil, and asks the one that has the summaries.
func Register(mux *api.Mux, local *Node, nodes *membership.Roster, peers *http.Client) {
	rs := routes{local: local, nodes: nodes, peers: peers}
	mux.Handle("GET /v1/latency", rs.serve)
	mux.Handle("GET /v1/latency/{flow}", rs.serve)
}

func (rs routes) serve(w http.ResponseWriter, r *http.Request) error {
	q, err := parseQuery(r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
	defer cancel()
	err = rs.nodes.AskOwner(ctx, summariesGroup, 0, func(owner *membership.Node) error {
		if owner.Name != rs.nodes.Name() {
			return api.Forward(w, r, rs.peers, owner.URL)
		}
		return rs.answerLocally(w, q)
	})
	if err != nil {
		return api.NewProblem(http.StatusServiceUnavailable, "no latency node has the figures: %v", err)
	}
	return nil
}

func (rs routes) answerLocally(w http.ResponseWriter, q query) error {
	since := rs.local.config.Now().Add(-q.span)
	var answer any
	owned := rs.local.summaries.With(0, func(ss *summaries) {
		if q.flow == "" {
			answer = map[string][]*report{"flows": ss.reports(since)}
		} else {
			answer = ss.report(q.flow, since, q.dimensions)
		}
	})
	if !owned {
		return membership.ErrNoOwner
	}
	api.WriteJSON(w, http.StatusOK, answer)
	return nil
}

// A query asks for the figures of one flow, or with an empty name of all.
type query struct {
	flow string
	// span is how far back the figures go.
	span       time.Duration
	dimensions map[string]string
}

func parseQuery(r *http.Request) (query, error) {
	values, err := api.Query(r)
	if err != nil {
		return query{}, err
	}
	q := query{flow: r.PathValue("flow"), span: time.Hour, dimensions: make(map[string]string)}
	if values.Has("window") {
		q.span, err = time.ParseDuration(values.Get("window"))
		if err != nil || q.span <= 0 || q.span > retention {
			return query{}, validate.Refuse("window", "want a duration such as 15m, of up to %v", retention)
		}
	}
	for _, pair := range values["dimension"] {
		name, value, ok := strings.Cut(pair, ":")
		q.dimensions[name] = value
		// A measurement has the dimensions of its start and those of its end.
		if !ok || len(q.dimensions) > 2*validate.MaxDimensions {
			return query{}, validate.Refuse("dimension", "want a few of the form name:value")
		}
	}
	return q, nil
}
