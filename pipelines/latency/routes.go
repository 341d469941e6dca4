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

// patience outlasts an orderly rebalance.
const patience = 3 * time.Second

// Register adds the routes. A node without the role passes nil, and asks the one that has the summaries.
func Register(mux *api.Mux, local *Node, nodes *membership.Roster, peers *http.Client) {
	serve := func(w http.ResponseWriter, r *http.Request) error {
		span, wanted, err := parseQuery(r)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(r.Context(), patience)
		defer cancel()
		err = nodes.AskOwner(ctx, summariesGroup, 0, func(owner *membership.Node) error {
			if owner.Name != nodes.Name() {
				return api.Forward(w, r, peers, owner.URL)
			}
			var answer any
			if !local.summaries.With(0, func(ss *summaries) { answer = ss.answer(r.PathValue("flow"), local.config.Now().Add(-span), wanted) }) {
				return membership.ErrNoOwner
			}
			api.WriteJSON(w, http.StatusOK, answer)
			return nil
		})
		if err != nil {
			return api.NewProblem(http.StatusServiceUnavailable, "no latency node has the figures: %v", err)
		}
		return nil
	}
	mux.Handle("GET /v1/latency", serve)
	mux.Handle("GET /v1/latency/{flow}", serve)
}

// answer takes "" for all flows.
func (ss *summaries) answer(flow string, since time.Time, wanted map[string]string) any {
	if flow == "" {
		return map[string][]*report{"flows": ss.reports(since)}
	}
	return ss.report(flow, since, wanted)
}

func parseQuery(r *http.Request) (span time.Duration, wanted map[string]string, _ error) {
	values, err := api.Query(r)
	if err != nil {
		return 0, nil, err
	}
	span = time.Hour
	if values.Has("window") {
		span, err = time.ParseDuration(values.Get("window"))
		if err != nil || span <= 0 || span > kept {
			return 0, nil, validate.Refuse("window", "want a duration such as 15m, of up to %v", kept)
		}
	}
	wanted = make(map[string]string)
	for _, pair := range values["dimension"] {
		name, value, ok := strings.Cut(pair, ":")
		wanted[name] = value
		if !ok || len(wanted) > 2*validate.MaxDimensions {
			return 0, nil, validate.Refuse("dimension", "want a few of the form name:value")
		}
	}
	return span, wanted, nil
}
