package presence

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

const (
	maxMembers = 1000
	// patience outlasts an orderly rebalance.
	patience  = 3 * time.Second
	ownerPath = "/internal/v1/presence"
)

type states = map[string]schemas.Presence

// A question is for the owner of one partition.
type question struct {
	Partition int32    `json:"partition"`
	Members   []string `json:"members"`
}

type routes struct {
	local      *Node
	nodes      *membership.Roster
	peers      *http.Client
	partitions int
}

// Register adds the routes. A node without the role passes nil, and asks those that have it.
func Register(ctx context.Context, mux *api.Mux, local *Node, cluster *kafka.Cluster, nodes *membership.Roster, peers *http.Client) error {
	ends, err := cluster.AwaitEnds(ctx, cluster.Name(kafka.HeartbeatsByMember))
	rs := routes{local, nodes, peers, len(ends)}
	mux.Handle("GET /v1/presence", rs.get)
	mux.Handle("POST "+ownerPath, func(w http.ResponseWriter, r *http.Request) error {
		var q question
		if err := api.ReadJSON(w, r, &q); err != nil {
			return err
		}
		answer, err := rs.answer(q)
		if err == nil {
			api.WriteJSON(w, http.StatusOK, answer)
		}
		return err
	})
	return err
}

func (rs routes) answer(q question) (states, error) {
	answer := make(states, len(q.Members))
	if rs.local == nil || !rs.local.runner.With(q.Partition, func(ms *members) {
		for _, name := range q.Members {
			answer[name] = ms.get(name)
		}
	}) {
		return nil, api.NewProblem(http.StatusMisdirectedRequest, "this node does not own the partition")
	}
	return answer, nil
}

func (rs routes) get(w http.ResponseWriter, r *http.Request) error {
	values, err := api.Query(r)
	if err != nil {
		return err
	} else if n := len(values["member"]); n < 1 || n > maxMembers {
		return validate.Refuse("member", "want from 1 to %d, each as member=NAME", maxMembers)
	}
	byPartition := make(map[int32][]string)
	for _, name := range values["member"] {
		if err := cmp.Or(validate.CheckMember(name), auth.ViewerOf(r.Context()).CheckHears("member", "presence:"+name)); err != nil {
			return err
		}
		p := keyed.Partition(name, rs.partitions)
		byPartition[p] = append(byPartition[p], name)
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	var (
		asking errgroup.Group
		mu     sync.Mutex
		all    = make(states)
	)
	for p, names := range byPartition {
		asking.Go(func() error {
			some, err := rs.ask(ctx, question{p, names})
			mu.Lock()
			defer mu.Unlock()
			maps.Copy(all, some)
			return err
		})
	}
	if err := asking.Wait(); err != nil {
		return api.NewProblem(http.StatusServiceUnavailable, "no presence node answers for some of these members: %v", err)
	}
	api.WriteJSON(w, http.StatusOK, map[string]states{"members": all})
	return nil
}

func (rs routes) ask(ctx context.Context, q question) (answer states, _ error) {
	err := rs.nodes.AskOwner(ctx, group, q.Partition, func(owner *membership.Node) (err error) {
		if owner.Name == rs.nodes.Name() {
			answer, err = rs.answer(q)
			return err
		}
		return api.CallJSON(ctx, rs.peers, owner.URL+ownerPath, q, func(body io.Reader) error { return json.NewDecoder(body).Decode(&answer) })
	})
	return answer, err
}
