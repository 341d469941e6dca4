package handover

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// This file runs real machines in a model of a cluster, and checks the package's two promises after every tick. A seed
// picks the rebalances, the writes, and how late each node applies the log and hears each announcement.

const (
	modelPartitions = 3
	tick            = 100 * time.Millisecond
	// longestPause is how long a node may apply nothing. It is short enough that no node counts as behind.
	longestPause = 1500 * time.Millisecond
	// restTime is enough for any hand-over to finish.
	restTime = 12 * time.Second
)

var allPartitions = entity.Range(0, modelPartitions)

// A modelRoster has the announcements that one process has read, and those that are on their way to it.
type modelRoster struct {
	nodes    []membership.Node
	underway []delivery
}

type delivery struct {
	node membership.Node
	due  time.Time
}

// read takes announcements in their order, so one that is late holds up those behind it.
func (r *modelRoster) read(now time.Time) {
	for len(r.underway) > 0 && !r.underway[0].due.After(now) {
		heard := r.underway[0].node
		r.underway = r.underway[1:]
		r.nodes = slices.DeleteFunc(r.nodes, func(old membership.Node) bool { return old.Name == heard.Name })
		r.nodes = append(r.nodes, heard)
	}
}

type modelNode struct {
	name      string
	machine   Machine
	progress  offsets
	roster    modelRoster
	announced membership.Index
	leaving   bool
	stopped   bool
	appliedAt time.Time
	probedAt  time.Time
}

func (n *modelNode) cluster() Cluster { return Cluster{Self: n.name, Nodes: n.roster.nodes} }

func (n *modelNode) answers(partition int32) bool {
	state := n.machine.State()
	return !n.stopped && state.Answers(entity.Range(partition, partition+1))
}

// A modelWrite waits for the log up to its ends.
type modelWrite struct {
	ends      kafka.Offsets
	confirmed map[string]entity.PartitionSet
}

type model struct {
	t      *testing.T
	random *rand.Rand
	now    time.Time
	nodes  map[string]*modelNode
	// order has the nodes that have not stopped.
	order  []*modelNode
	broker modelRoster
	writer modelRoster

	ends    kafka.Offsets
	waiting []*modelWrite
	// acknowledged has the ends of the last write that has been acknowledged.
	acknowledged kafka.Offsets
	// started is set once the broker has seen a server for every partition.
	started bool
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{
		t:            t,
		random:       rand.New(rand.NewPCG(seed, 0)),
		now:          time.Unix(1000, 0),
		nodes:        make(map[string]*modelNode),
		ends:         kafka.Offsets{},
		acknowledged: kafka.Offsets{},
	}
	for _, name := range []string{"a", "b", "c"} {
		m.nodes[name] = &modelNode{name: name, progress: newOffsets()}
		m.order = append(m.order, m.nodes[name])
	}
	return m
}

// rebalance gives each partition to one of the nodes that are not leaving.
func (m *model) rebalance() {
	members := slices.DeleteFunc(slices.Clone(m.order), func(n *modelNode) bool { return n.leaving })
	assigned := make([]entity.PartitionSet, len(members))
	for partition := range allPartitions.All() {
		assigned[m.random.IntN(len(members))].Add(partition)
	}
	for i, member := range members {
		member.machine.Assign(assigned[i])
	}
}

// stop takes a node through an orderly stop.
func (m *model) stop(n *modelNode) {
	n.leaving = true
	m.announce(n)
	m.rebalance()
	deadline := m.now.Add(restTime)
	for state := n.machine.State(); !state.MayStop(n.cluster()); state = n.machine.State() {
		if m.now.After(deadline) {
			m.t.Fatalf("%s may never stop", n.name)
		}
		m.run(tick)
	}
	m.run(RosterDelay)
	n.stopped = true
	m.order = slices.DeleteFunc(m.order, func(other *modelNode) bool { return other == n })
	m.send(membership.Node{Name: n.name})
}

func (m *model) run(duration time.Duration) {
	for range duration / tick {
		m.now = m.now.Add(tick)
		for _, n := range m.order {
			m.stepNode(n)
		}
		m.stepWriter()
		m.broker.read(m.now)
		m.checkReadYourWrites()
		m.checkNoGap()
	}
}

func (m *model) stepNode(n *modelNode) {
	n.roster.read(m.now)
	if m.random.IntN(6) == 0 || m.now.Sub(n.appliedAt) >= longestPause {
		n.appliedAt = m.now
		for partition := range n.machine.State().Held.All() {
			n.progress.positions[partition] = m.ends[partition]
		}
	}
	in := Input{Now: m.now, Cluster: n.cluster(), Progress: n.progress}
	if m.now.Sub(n.probedAt) >= membership.Heartbeat {
		n.probedAt = m.now
		in.Probe = &Probe{At: m.now, Ends: maps.Clone(m.ends)}
	}

	action := n.machine.Step(in)
	for partition := range action.Acquire.All() {
		n.progress.positions[partition] = 0
		n.progress.targets[partition] = m.ends[partition]
	}
	n.machine.Hold(action.Acquire, action.Acquire)
	n.machine.Release(action.Drop)
	if m.describe(n) != n.announced {
		m.announce(n)
	}
}

func (m *model) describe(n *modelNode) membership.Index {
	state := n.machine.State()
	standing := n.machine.Announce(m.now, n.cluster(), !n.machine.UpToDate(m.now))
	return membership.Index{
		Assigned:  state.Assigned,
		Following: state.Awaited(),
		Serving:   state.Offered(),
		Behind:    standing != Current,
		Rejoining: standing == Rejoining,
	}
}

func (m *model) announce(n *modelNode) {
	n.announced = m.describe(n)
	m.send(membership.Node{Name: n.name, Leaving: n.leaving, Index: new(n.announced)})
}

func (m *model) send(announcement membership.Node) {
	rosters := []*modelRoster{&m.broker, &m.writer}
	for _, n := range m.order {
		rosters = append(rosters, &n.roster)
	}
	for _, roster := range rosters {
		delay := time.Duration(m.random.Int64N(int64(RosterDelay)))
		roster.underway = append(roster.underway, delivery{node: announcement, due: m.now.Add(delay)})
	}
}

func (m *model) stepWriter() {
	m.writer.read(m.now)
	if m.random.IntN(2) == 0 {
		m.ends[m.random.Int32N(modelPartitions)]++
		write := &modelWrite{ends: maps.Clone(m.ends), confirmed: make(map[string]entity.PartitionSet)}
		m.waiting = append(m.waiting, write)
	}
	// A later write waits for all that an earlier one does, so they are acknowledged in order.
	for len(m.waiting) > 0 && m.confirm(m.waiting[0]) {
		m.acknowledged = m.waiting[0].ends
		m.waiting = m.waiting[1:]
	}
}

// confirm asks the nodes that a write must wait for, and reports whether it may be acknowledged.
func (m *model) confirm(write *modelWrite) bool {
	done := allPartitions.Without(membership.Served(m.writer.nodes, nil)).Empty()
	servedUpToDate := membership.ServedUpToDate(m.writer.nodes)
	for _, heard := range m.writer.nodes {
		awaited := heard.Awaited(servedUpToDate).Without(write.confirmed[heard.Name])
		if awaited.Empty() {
			continue
		}
		n := m.nodes[heard.Name]
		if n.stopped || !n.progress.Reached(awaited, write.ends) {
			done = false
			continue
		}
		write.confirmed[heard.Name] = write.confirmed[heard.Name].With(awaited)
	}
	return done
}

func (m *model) checkReadYourWrites() {
	for _, n := range m.order {
		for partition := range allPartitions.All() {
			position := n.progress.positions[partition]
			if n.answers(partition) && position < m.acknowledged[partition] {
				m.t.Fatalf("%s answers for partition %d at offset %d, and %d is acknowledged: %+v",
					n.name, partition, position, m.acknowledged[partition], n.machine.State())
			}
		}
	}
}

func (m *model) checkNoGap() {
	var reachable entity.PartitionSet
	for _, heard := range m.broker.nodes {
		for partition := range heard.Serves().All() {
			if m.nodes[heard.Name].answers(partition) {
				reachable.Add(partition)
			}
		}
	}
	if reachable == allPartitions {
		m.started = true
	} else if m.started {
		m.t.Fatalf("the broker knows no node that answers for %v", allPartitions.Without(reachable))
	}
}

// rest lets the hand-overs finish, and checks that they do, and that writes go on being acknowledged.
func (m *model) rest() {
	written := m.ends.Sum()
	m.run(restTime)
	for _, n := range m.order {
		if state := n.machine.State(); state.Held != state.Assigned || state.Serving != state.Assigned {
			m.t.Fatalf("%s has not come to rest: %+v", n.name, state)
		}
	}
	if !m.started || m.acknowledged.Sum() <= written {
		m.t.Fatalf("of %d writes, only %d are acknowledged", m.ends.Sum(), m.acknowledged.Sum())
	}
}

func TestNoHandOverLosesAWriteOrLeavesAPartitionUnserved(t *testing.T) {
	for seed := range uint64(30) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newModel(t, seed)
			m.rebalance()
			m.rest()
			// Many of these come in the middle of the hand-overs of the one before.
			for range 8 {
				m.rebalance()
				m.run(2*RosterDelay + time.Duration(m.random.IntN(40))*tick)
			}
			m.rest()
			for len(m.order) > 1 {
				m.stop(m.order[m.random.IntN(len(m.order))])
				m.rest()
			}
		})
	}
}
