package routing

import (
	"context"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Await implements [Replica]. It waits for every replica that a broker might ask next.
func (r *Router) Await(ctx context.Context, ends kafka.Offsets) error {
	reached := make(map[string]entity.PartitionSet)
	for {
		changed := r.config.Roster.Changed()
		nodes := r.config.Roster.Nodes()
		owed := awaited(nodes, reached)
		if len(owed) == 0 && membership.Served(nodes, nil) == entity.Everywhere {
			return nil
		}
		if r.awaitRound(ctx, ends, owed, reached) {
			continue
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaited returns what each node has yet to reach. One that is behind is left
// out where another is not, since it gets no queries there.
func awaited(nodes []membership.Node, reached map[string]entity.PartitionSet) map[*membership.Node]entity.PartitionSet {
	fresh := membership.Served(nodes, func(n *membership.Node) bool { return n.Index != nil && !n.Index.Behind })
	owed := make(map[*membership.Node]entity.PartitionSet)
	for i := range nodes {
		n := &nodes[i]
		if n.Index == nil || n.Index.IngestOnly || n.Silent {
			continue
		}
		partitions := n.Index.Following.Without(reached[n.Name])
		if n.Index.Behind {
			partitions = partitions.Without(fresh)
		}
		if !partitions.Empty() {
			owed[n] = partitions
		}
	}
	return owed
}

// awaitRound waits only briefly, because the roster may change. It reports whether any node got there.
func (r *Router) awaitRound(ctx context.Context, ends kafka.Offsets, owed map[*membership.Node]entity.PartitionSet, reached map[string]entity.PartitionSet) (progress bool) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	var (
		calls sync.WaitGroup
		mu    sync.Mutex
	)
	for n, partitions := range owed {
		calls.Go(func() {
			share := make(kafka.Offsets)
			for p := range partitions.All() {
				share[p] = ends[p]
			}
			if r.replica(n).Await(ctx, share) == nil {
				mu.Lock()
				defer mu.Unlock()
				progress = true
				reached[n.Name] = reached[n.Name].With(partitions)
			}
		})
	}
	calls.Wait()
	return progress
}
