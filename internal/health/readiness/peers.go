package readiness

import (
	"context"
	"encoding/json"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// maxAsked is how many other nodes are asked at a time.
const maxAsked = 3

// CutOff asks some of the other nodes whether Kafka has worked for them while it has not for the node self.
//
// Their rosters tell: a node calls another silent only once it has read several heartbeats of its own since that
// one's last. A node that does not answer is no evidence. It may have died with Kafka, and to keep one node too many
// behind a load balancer does less harm than to drop the last.
func CutOff(ctx context.Context, client *http.Client, self string, nodes []membership.Node) bool {
	others := slices.DeleteFunc(slices.Clone(nodes), func(n membership.Node) bool { return n.Name == self || n.Silent })
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	var (
		asking sync.WaitGroup
		cutOff atomic.Bool
	)
	for _, other := range others[:min(len(others), maxAsked)] {
		asking.Go(func() {
			if misses(ctx, client, other.URL, self) {
				cutOff.Store(true)
			}
		})
	}
	asking.Wait()
	return cutOff.Load()
}

// misses reports whether the node at a URL answers, and finds the named one silent or has forgotten it.
func misses(ctx context.Context, client *http.Client, url, name string) bool {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url+"/v1/status", nil)
	if err != nil {
		return false
	}
	response, err := client.Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	var status struct {
		Nodes []membership.Node `json:"nodes"`
	}
	if response.StatusCode != http.StatusOK {
		return false
	}
	if err := json.NewDecoder(response.Body).Decode(&status); err != nil {
		return false
	}
	return !slices.ContainsFunc(status.Nodes, func(n membership.Node) bool { return n.Name == name && !n.Silent })
}
