package indexer

import (
	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// status sums up the other parts for the roster and for the metrics. It has no state of its own.
type status struct {
	partitions *partitionTable
	progress   *progress
	health     *storeHealth
	replicaSet string
	ingestOnly bool
	hasBackups bool
}

// behind reports whether some of what the node serves may be more than a few seconds old.
func (s *status) behind() bool {
	standsIn := !s.partitions.state().StandIn.Empty()
	return s.health.stalled() || standsIn || !s.partitions.upToDate()
}

// describe fills in the node's announcement. The roster calls it with its own lock held.
func (s *status) describe(self *membership.Node) {
	state := s.partitions.state()
	lag, lagging := s.progress.lag(state.Held)
	stalled := s.health.stallReason()
	if stalled == "" && !state.StandIn.Within(state.Halted).Empty() {
		stalled = "halted in " + namePartitions(state.Halted)
	}
	standing, overtaken := s.partitions.standing(s.behind())
	self.Index = &membership.Index{
		ReplicaSet: s.replicaSet,
		IngestOnly: s.ingestOnly,
		Backups:    s.hasBackups,
		Assigned:   state.Assigned,
		Following:  state.Awaited(),
		Serving:    state.Offered(),
		Lag:        lag,
		Lagging:    lagging,
		Behind:     standing != handover.Current,
		Rejoining:  standing == handover.Rejoining,
		Overtaken:  overtaken,
		Stalled:    stalled,
	}
}
