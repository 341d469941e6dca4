package presence

import (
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
	// maxMembers is how many one query may ask for.
	maxMembers = 1000
	// queryTimeout is longer than an orderly rebalance takes.
	queryTimeout = 3 * time.Second
	// ownerPath is where a node answers other nodes' queries for its own partitions.
	ownerPath = "/internal/v1/presence"
)

type presenceByMember = map[string]schemas.Presence

// A partitionQuery is the part of a query that goes to the owner of one partition.
type partitionQuery struct {
	Partition int32    `json:"partition"`
	Members   []string `json:"members"`
}

// routes answers queries on any node. Its fields never change.
type routes struct {
	local      *Node // Nil on a node without the role.
	nodes      *membership.Roster
	peers      *http.Client
	partitions int
}

// Register adds the routes. A node without the role passes nil, and asks those that have it.
func Register(
	ctx context.Context,
	mux *api.Mux,
	local *Node,
	cluster *kafka.Cluster,
	nodes *membership.Roster,
	peers *http.Client,
) error {
	ends, err := cluster.AwaitEnds(ctx, cluster.Name(kafka.HeartbeatsByMember))
	if err != nil {
		return err
	}
	rs := routes{local: local, nodes: nodes, peers: peers, partitions: len(ends)}
	mux.Handle("GET /v1/presence", rs.serveQuery)
	mux.Handle("POST "+ownerPath, rs.servePartition)
	return nil
}

func (rs routes) serveQuery(w http.ResponseWriter, r *http.Request) error {
	names, err := requestedMembers(r)
	if err != nil {
		return err
	}
	answer, err := rs.askOwners(r.Context(), names)
	if err != nil {
		return api.NewProblem(http.StatusServiceUnavailable,
			"no presence node answers for some of these members: %v", err)
	}
	api.WriteJSON(w, http.StatusOK, map[string]presenceByMember{"members": answer})
	return nil
}

// requestedMembers returns the members that a query names, if the viewer may know of them all.
func requestedMembers(r *http.Request) ([]string, error) {
	values, err := api.Query(r)
	if err != nil {
		return nil, err
	}
	names := values["member"]
	if len(names) < 1 || len(names) > maxMembers {
		return nil, validate.Refuse("member", "want from 1 to %d, each as member=NAME", maxMembers)
	}
	viewer := auth.ViewerOf(r.Context())
	for _, name := range names {
		if err := validate.CheckMember(name); err != nil {
			return nil, err
		}
		if err := viewer.CheckHears("member", "presence:"+name); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// askOwners asks the owners of the members' partitions, all at once.
func (rs routes) askOwners(ctx context.Context, names []string) (presenceByMember, error) {
	byPartition := make(map[int32][]string)
	for _, name := range names {
		partition := keyed.Partition(name, rs.partitions)
		byPartition[partition] = append(byPartition[partition], name)
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	var asking errgroup.Group
	var mu sync.Mutex
	all := make(presenceByMember)
	for partition, names := range byPartition {
		asking.Go(func() error {
			answer, err := rs.askOwner(ctx, partitionQuery{Partition: partition, Members: names})
			mu.Lock()
			defer mu.Unlock()
			maps.Copy(all, answer)
			return err
		})
	}
	err := asking.Wait()
	return all, err
}

func (rs routes) askOwner(ctx context.Context, query partitionQuery) (presenceByMember, error) {
	var answer presenceByMember
	decode := func(body io.Reader) error { return json.NewDecoder(body).Decode(&answer) }
	err := rs.nodes.AskOwner(ctx, group, query.Partition, func(owner *membership.Node) (err error) {
		if owner.Name != rs.nodes.Name() {
			return api.CallJSON(ctx, rs.peers, owner.URL+ownerPath, query, decode)
		}
		answer, err = rs.answerLocally(query)
		return err
	})
	return answer, err
}

func (rs routes) servePartition(w http.ResponseWriter, r *http.Request) error {
	var query partitionQuery
	if err := api.ReadJSON(w, r, &query); err != nil {
		return err
	}
	answer, err := rs.answerLocally(query)
	if err != nil {
		return err
	}
	api.WriteJSON(w, http.StatusOK, answer)
	return nil
}

func (rs routes) answerLocally(query partitionQuery) (presenceByMember, error) {
	if rs.local == nil {
		return nil, errNotOwner()
	}
	answer := make(presenceByMember, len(query.Members))
	owned := rs.local.runner.With(query.Partition, func(ms *members) {
		for _, name := range query.Members {
			answer[name] = ms.get(name)
		}
	})
	if !owned {
		return nil, errNotOwner()
	}
	return answer, nil
}

func errNotOwner() error {
	return api.NewProblem(http.StatusMisdirectedRequest, "this node does not own the partition")
}
