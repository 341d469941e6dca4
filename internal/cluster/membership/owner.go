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
// For a moment there can be two, and one of them may be dead, so it picks by chance.
func (r *Roster) Owner(group string, partition int32) (owner *Node) {
	nodes := r.Nodes()
	candidates := 0
	for i := range nodes {
		if owned := nodes[i].Owns[group]; !nodes[i].Silent && owned.Has(partition) {
			candidates++
			if rand.IntN(candidates) == 0 {
				owner = &nodes[i]
			}
		}
	}
	return owner
}

// AskOwner calls ask with a partition's owner, and again with whoever that is then, until it succeeds or the context ends.
func (r *Roster) AskOwner(ctx context.Context, group string, partition int32, ask func(*Node) error) error {
	return kafka.Retry(ctx, func() error {
		if owner := r.Owner(group, partition); owner != nil {
			return ask(owner)
		}
		return ErrNoOwner
	})
}
