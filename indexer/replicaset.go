package indexer

import (
	"context"
	"log/slog"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/assign"
	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// leaveTimeout is how long Kafka gets to take a node out of its consumer group.
const leaveTimeout = 10 * time.Second

// A replicaSet is the node's place among the nodes that share one copy of the index. It tells the partition table what
// the node is assigned. Nothing in it changes once it has joined.
type replicaSet struct {
	name string
	// fixed are the node's partitions if an operator has chosen them. The node then joins no consumer group.
	fixed      entity.PartitionSet
	ingestOnly bool
	grace      time.Duration
	cluster    *kafka.Cluster
	roster     *membership.Roster
	partitions *partitionTable
	progress   *progress
	log        *slog.Logger

	// member is nil with fixed partitions.
	member *assign.Member
}

// join starts to find out which partitions are the node's.
func (r *replicaSet) join() (err error) {
	if !r.fixed.Empty() {
		r.partitions.assign(r.fixed)
		return nil
	}
	group := "indexer." + r.name
	if r.ingestOnly { // In a group with nodes that serve, it would leave their copy incomplete.
		group = "ingest-only." + r.name
	}
	r.member, err = assign.Join(assign.Config{
		Kafka:     r.cluster,
		Group:     group,
		Node:      r.roster.Name(),
		Grace:     r.grace,
		Log:       r.log,
		Assigned:  r.partitions.assign,
		Holds:     r.claimed,
		Positions: r.positions,
	})
	return err
}

// claimed returns the partitions that the node would like to be assigned, since it has their data. Those that it is
// already giving away are not among them.
func (r *replicaSet) claimed() entity.PartitionSet {
	state := r.partitions.state()
	if !state.Placed {
		return state.Held
	}
	return state.Held.Within(state.Assigned)
}

func (r *replicaSet) positions() kafka.Offsets {
	state := r.partitions.state()
	return r.progress.positions(state.Held.Within(state.Assigned))
}

// run stays in the consumer group, if the node is in one, until the context ends or Kafka refuses the node.
func (r *replicaSet) run(ctx context.Context) error {
	if r.member == nil {
		return nil
	}
	return r.member.Run(ctx)
}

// handOver is [Node.HandOver]. It only leaves the group and waits. The rest is the hand-over of any rebalance, which
// the reconcilers of this node and of its peers carry out.
func (r *replicaSet) handOver(ctx context.Context) {
	if r.member == nil || r.ingestOnly || r.mayStop() {
		return
	}
	r.log.Info("handing partitions over before stopping; a second signal stops at once")
	if err := r.leaveAndWait(ctx); err != nil {
		r.log.Warn("stopping before the partitions were handed over", "err", err)
		return
	}
	// Every broker must have heard of the new owners before this node goes.
	select {
	case <-time.After(handover.RosterDelay):
	case <-ctx.Done():
	}
}

func (r *replicaSet) mayStop() bool { return r.partitions.state().MayStop(r.partitions.cluster()) }

func (r *replicaSet) leaveAndWait(ctx context.Context) error {
	leaving, cancel := context.WithTimeout(ctx, leaveTimeout)
	defer cancel()
	if err := r.member.Leave(leaving); err != nil {
		return err
	}
	return r.roster.Await(ctx, r.mayStop)
}
