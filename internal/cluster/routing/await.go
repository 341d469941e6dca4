package routing

import (
	"context"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// awaitRoundTimeout ends a round of calls, so that a node which has died, or fallen behind, is not waited for much
// longer than it takes the roster to show that.
const awaitRoundTimeout = 2 * time.Second

// Await implements [Replica]. It is the writer's half of read-your-writes, and returns once every replica that a
// broker might ask next has reached the given ends of the timelines topic. The replica's half, and the argument why the
// two suffice, are in indexer/internal/handover.
//
// It waits for each node in the partitions that the node announces as following. To wait only for those that it
// announces as serving is tempting, but another broker may have read a later announcement, and be asking it already.
//
// The roster changes meanwhile, so Await works in rounds. Each takes a new look at the roster, and calls the nodes that
// have not confirmed all their partitions yet. It returns only after a look that leaves nobody to call. A replica that
// this last look did not show has begun to follow so lately that it must still probe the log before it serves, and
// that probe will cover these ends.
//
// The last look must also show a server for every partition. Otherwise nobody would have vouched for the follow-ups of
// that partition, and its next server may start without a probe.
//
// A call that fails counts for nothing, and is made again once the roster has changed or another call has succeeded.
// Only the context makes Await fail. All its state is the caller's own.
func (r *Router) Await(ctx context.Context, ends kafka.Offsets) error {
	confirmed := make(map[string]entity.PartitionSet) // By node.
	for {
		changed := r.config.Roster.Changed()
		nodes := r.config.Roster.Nodes()
		calls := unconfirmed(nodes, confirmed)
		if len(calls) == 0 && membership.Served(nodes, nil) == entity.Everywhere {
			return nil
		}

		r.awaitRound(ctx, ends, calls)
		anySucceeded := false
		for _, call := range calls {
			if call.err == nil {
				confirmed[call.node.Name] = confirmed[call.node.Name].With(call.partitions)
				anySucceeded = true
			}
		}
		if anySucceeded {
			continue
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// An awaitCall asks one node to confirm some partitions.
type awaitCall struct {
	node       *membership.Node
	partitions entity.PartitionSet
	err        error
}

// unconfirmed returns a call for each node that must be waited for in partitions that it has not confirmed.
func unconfirmed(nodes []membership.Node, confirmed map[string]entity.PartitionSet) []awaitCall {
	var calls []awaitCall
	servedUpToDate := membership.ServedUpToDate(nodes)
	for i := range nodes {
		node := &nodes[i]
		partitions := node.Awaited(servedUpToDate).Without(confirmed[node.Name])
		if !partitions.Empty() {
			calls = append(calls, awaitCall{node: node, partitions: partitions})
		}
	}
	return calls
}

// awaitRound makes some calls side by side, and sets the error of each.
func (r *Router) awaitRound(ctx context.Context, ends kafka.Offsets, calls []awaitCall) {
	ctx, cancel := context.WithTimeout(ctx, awaitRoundTimeout)
	defer cancel()
	var running sync.WaitGroup
	for i := range calls {
		call := &calls[i]
		running.Go(func() {
			share := make(kafka.Offsets)
			for partition := range call.partitions.All() {
				share[partition] = ends[partition]
			}
			call.err = r.replica(call.node).Await(ctx, share)
		})
	}
	running.Wait()
}
