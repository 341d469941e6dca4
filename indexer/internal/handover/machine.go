package handover

import (
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	// RosterDelay is ample time for the other nodes to read an announcement.
	RosterDelay = membership.Heartbeat / 2
	// Retirement is how long a partition still answers the brokers that have not heard of its next owner.
	Retirement = 2 * membership.Heartbeat
	// StaleAfter is how far a node may trail the log and still be up to date. It is shorter than it takes to fall
	// silent, so a node that was frozen for that long comes back as behind.
	StaleAfter = 4 * membership.Heartbeat
)

// A Machine moves one node's partitions through their states. The zero value holds nothing, and is assigned nothing.
// It is for one goroutine at a time.
type Machine struct {
	state State
	// followedAt is when a partition last started following, and retiredAt when the retiring ones last changed.
	// One time serves for all partitions, so a later one only makes the earlier ones wait longer.
	followedAt time.Time
	retiredAt  time.Time
	// pending is the oldest probe that the node has yet to reach. To chase the newest instead is tempting, but under a
	// steady load a node is always a little short of that one.
	pending *Probe
	// watermark is the time of the last probe that was reached. The following partitions have all that was written
	// before it.
	watermark time.Time
	// mayLackWrites is set while a write may have been acknowledged without the node. rejoinedAt is then when it told
	// writers to wait for it again, or zero. See [Standing].
	mayLackWrites bool
	rejoinedAt    time.Time
	// overtaken is set if the node has also seen another replica be up to date meanwhile.
	overtaken bool
}

// A Probe is a look at the ends of the log.
type Probe struct {
	// At is a time from before Kafka was asked, so all that was written by then is within Ends.
	At   time.Time
	Ends kafka.Offsets
}

// Progress tells how far the node has applied the log.
type Progress interface {
	// Reached reports whether each of some partitions has come as far as its offset in ends.
	Reached(partitions entity.PartitionSet, ends kafka.Offsets) bool
	// ReachedTargets reports whether each has come to where its log ended when the node took it up.
	ReachedTargets(partitions entity.PartitionSet) bool
}

// Input is what a step decides by.
type Input struct {
	Now      time.Time
	Cluster  Cluster
	Progress Progress
	// Probe is one that has been taken since the last step, or nil.
	Probe *Probe
}

// An Action is the slow work that is due. At most one of its sets has partitions. Every step returns it again until the
// node reports it done, so a caller that can't do it may ignore it.
type Action struct {
	// Acquire are to be restored, and then reported to [Machine.Hold].
	Acquire entity.PartitionSet
	// Drop are to be reported to [Machine.Release], and then removed from the store.
	Drop entity.PartitionSet
}

// State returns where the partitions stand.
func (m *Machine) State() State { return m.state }

// UpToDate reports whether the following partitions have all but the last few seconds of the log.
func (m *Machine) UpToDate(now time.Time) bool { return now.Sub(m.watermark) <= StaleAfter }

// Step moves each partition on as far as the input allows, and returns what the node must do next.
func (m *Machine) Step(in Input) Action {
	m.followWhatHasCaughtUp(in)
	m.checkProbes(in)
	m.state.StandIn = m.state.StandIn.Without(m.state.Serving)

	if !m.state.Placed {
		return Action{}
	}
	if missing := m.state.missing(); !missing.Empty() {
		return Action{Acquire: missing}
	}
	return Action{Drop: m.retireSurplus(in)}
}

// followWhatHasCaughtUp moves the loading partitions on together, once all that are assigned have reached their
// targets. A node that is still busy with a backlog would keep writers waiting, even in a partition that has none.
func (m *Machine) followWhatHasCaughtUp(in Input) {
	s := &m.state
	loading := s.Loading()
	if !s.Placed || loading.Empty() || !s.missing().Empty() {
		return
	}
	if !in.Progress.ReachedTargets(loading) {
		return
	}
	s.Following = s.Following.With(loading)
	s.CaughtUp = s.CaughtUp.With(loading)
	m.followedAt = in.Now

	// With no other server, there is nothing newer that a reader could be shown.
	servedElsewhere := loading.Within(in.Cluster.servedByOthers(anyNode))
	if servedElsewhere.Empty() {
		s.Serving = s.Serving.With(loading)
	}
}

// checkProbes acts on the pending probe and on the new one, if the following partitions have reached them.
func (m *Machine) checkProbes(in Input) {
	if m.pending != nil && in.Progress.Reached(m.state.Following, m.pending.Ends) {
		m.probeReached(m.pending, in)
	}
	if in.Probe == nil {
		return
	}
	if in.Progress.Reached(m.state.Following, in.Probe.Ends) {
		m.probeReached(in.Probe, in)
		return
	}
	if m.pending == nil {
		m.pending = in.Probe
	}
}

func (m *Machine) probeReached(probe *Probe, in Input) {
	if !m.UpToDate(in.Now) {
		m.fallBehind(in.Cluster) // A node that was frozen has not announced that, but the others took it for silent.
	}
	m.pending = nil
	m.watermark = probe.At.Round(0) // The wall clock also counts the time for which the machine was suspended.
	writersHadHeard := probe.At.Sub(m.followedAt) >= RosterDelay
	if writersHadHeard {
		m.state.Serving = m.state.Following
	}
}

// retireSurplus retires the partitions that a peer has taken over, and takes back any that the peer no longer has.
// It returns those that may now be dropped.
func (m *Machine) retireSurplus(in Input) entity.PartitionSet {
	s := &m.state
	surplus := s.Held.Without(s.Assigned).Without(s.Diverged).Within(in.Cluster.takenOver())
	answered := s.Serving.With(s.Retiring)
	if retiring := answered.Within(surplus); retiring != s.Retiring {
		s.Retiring = retiring
		s.Serving = answered.Without(retiring)
		s.Following = s.Following.With(s.Serving).Without(retiring)
		m.retiredAt = in.Now
	}
	if in.Now.Sub(m.retiredAt) < Retirement {
		return entity.PartitionSet{}
	}
	return surplus
}

// ChooseStandIns decides which partitions the node serves though it can't bring them up to date. Those are the halted
// ones, or all if the node can't write to its store.
//
// An old feed is better than none, but worse than any that is newer. So the node starts to stand in only if nobody else
// serves the partition, and stops once a replica that is up to date does. A node that stands in announces that it is
// behind, so two that have heard of each other never both give way. A partition that has never caught up holds only a
// part of a feed, and is not served.
//
// It is no part of [Machine.Step], which runs as soon as a partition halts. Replicas often halt at the same moment,
// and each would then give way to the other before it had heard of that.
func (m *Machine) ChooseStandIns(cluster Cluster, cannotWrite bool) {
	s := &m.state
	stuck := s.Halted
	if cannotWrite {
		stuck = s.Held
	}
	candidates := stuck.Within(s.CaughtUp).Without(s.Serving).Without(s.Retiring)
	needed := candidates.Without(cluster.servedByOthers(anyNode))
	relieved := cluster.servedByOthers((*membership.Node).UpToDate)
	s.StandIn = s.StandIn.Without(relieved).With(needed)
}

// Assign takes the partitions that the node is meant to hold from now on.
func (m *Machine) Assign(partitions entity.PartitionSet) {
	m.state.Placed = true
	m.state.Assigned = partitions
}

// Remember takes the partitions that had caught up before the node was restarted.
func (m *Machine) Remember(caughtUp entity.PartitionSet) { m.state.CaughtUp = caughtUp }

// Hold takes partitions that are in the store, and whose targets are set. It ends the halts of the sound ones.
func (m *Machine) Hold(partitions, sound entity.PartitionSet) {
	s := &m.state
	s.Held = s.Held.With(partitions)
	s.Halted = s.Halted.Without(sound)
	s.Diverged = s.Diverged.Without(sound)
}

// Halt takes a partition that is no longer applied. If it was serving, it stands in, so that its reads go on.
func (m *Machine) Halt(partition int32, diverged bool) {
	s := &m.state
	s.Halted.Add(partition)
	if diverged {
		s.Diverged.Add(partition)
	}
	if s.Serving.Has(partition) {
		s.StandIn.Add(partition)
	}
	s.Following = s.Following.Without(s.Halted)
	s.Serving = s.Serving.Without(s.Halted)
	s.Retiring = s.Retiring.Without(s.Halted)
}

// Release takes partitions out of every state. Those that are still assigned are then acquired again.
func (m *Machine) Release(partitions entity.PartitionSet) {
	s := &m.state
	for _, set := range []*entity.PartitionSet{
		&s.Held, &s.Following, &s.Serving, &s.Retiring, &s.Halted, &s.Diverged, &s.CaughtUp, &s.StandIn,
	} {
		*set = set.Without(partitions)
	}
}

// Stop takes the end of the node, which then holds nothing and is assigned nothing.
func (m *Machine) Stop() { m.state = State{} }
