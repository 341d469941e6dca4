package membership

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// ErrNoOwner reports a partition that is between owners.
var ErrNoOwner = errors.New("no node owns the partition just now")

// Owner returns a node that runs a partition for a consumer group, or nil.
//
// For a moment there can be two, and one of them may be dead. So it picks by chance, and a caller that tries again
// soon finds the other.
func (r *Roster) Owner(group string, partition int32) *Node {
	var owner *Node
	nodes := r.Nodes()
	candidates := 0
	for i := range nodes {
		owned := nodes[i].Owns[group]
		if nodes[i].Silent || !owned.Has(partition) {
			continue
		}
		candidates++
		if rand.IntN(candidates) == 0 {
			owner = &nodes[i]
		}
	}
	return owner
}

// AskOwner calls ask with a partition's owner until it succeeds or the context ends. It looks the owner up anew for
// each attempt.
func (r *Roster) AskOwner(ctx context.Context, group string, partition int32, ask func(*Node) error) error {
	return kafka.Retry(ctx, func() error {
		owner := r.Owner(group, partition)
		if owner == nil {
			return ErrNoOwner
		}
		return ask(owner)
	})
}
