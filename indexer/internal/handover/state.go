package handover

import "github.com/tideline-feed/tideline/internal/feed/entity"

// A State says where each partition stands on one node. The package comment explains the states.
//
// Serving is within Following, and that is within Held. Retiring and Halted are within Held too, and share no partition
// with Following or with each other. States can be compared with ==.
type State struct {
	// Placed is set once the node knows what it is assigned.
	Placed   bool
	Assigned entity.PartitionSet

	Held      entity.PartitionSet
	Following entity.PartitionSet
	Serving   entity.PartitionSet
	Retiring  entity.PartitionSet

	// Halted partitions are not applied. Those that have Diverged from the log are among them.
	Halted   entity.PartitionSet
	Diverged entity.PartitionSet
	// CaughtUp partitions have at some time had all of the log, which may have been before a restart.
	CaughtUp entity.PartitionSet
	// StandIn partitions take queries though they are not serving, for want of a better replica.
	StandIn entity.PartitionSet
}

// Applied returns the partitions whose records are applied.
func (s *State) Applied() entity.PartitionSet { return s.Held.Without(s.Halted) }

// Loading returns the partitions that are applied and have yet to reach their targets.
func (s *State) Loading() entity.PartitionSet {
	return s.Applied().Without(s.Following).Without(s.Retiring)
}

// Awaited returns the partitions for which writers are told to wait for this node. That includes all that it answers
// for, or a write would be called readable where it is not.
func (s *State) Awaited() entity.PartitionSet { return s.Following.With(s.Retiring).With(s.StandIn) }

// Foreign reports whether the node knows that a partition is none of its own: it neither holds it nor is assigned it.
func (s *State) Foreign(partition int32) bool {
	return s.Placed && !s.Held.Has(partition) && !s.Assigned.Has(partition)
}

// Offered returns the partitions for which brokers are told to ask this node.
func (s *State) Offered() entity.PartitionSet { return s.Serving.With(s.StandIn) }

// Answers reports whether the node takes queries for all of some partitions.
func (s *State) Answers(partitions entity.PartitionSet) bool {
	return partitions.Without(s.Serving).Without(s.Retiring).Without(s.StandIn).Empty()
}

// Ready reports whether the node offers all the partitions that it has been assigned.
func (s *State) Ready() bool { return s.Placed && s.Assigned.Without(s.Offered()).Empty() }

// MayStop reports whether a node that is about to stop has nothing to wait for. Either each partition that it serves
// has another server that stays, or its replica set has nobody to take them.
func (s *State) MayStop(cluster Cluster) bool {
	onlyHere := s.Serving.Without(cluster.servedByOthers(isStaying))
	return onlyHere.Empty() || !cluster.hasPeer()
}

// missing returns the partitions that the node has yet to acquire.
func (s *State) missing() entity.PartitionSet { return s.Assigned.Without(s.Held) }
