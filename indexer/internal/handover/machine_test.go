package handover

import (
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// offsets is a [Progress] that a test sets.
type offsets struct {
	positions kafka.Offsets
	targets   kafka.Offsets
}

func newOffsets() offsets { return offsets{positions: kafka.Offsets{}, targets: kafka.Offsets{}} }

func (o offsets) Reached(partitions entity.PartitionSet, ends kafka.Offsets) bool {
	for partition := range partitions.All() {
		if o.positions[partition] < ends[partition] {
			return false
		}
	}
	return true
}

func (o offsets) ReachedTargets(partitions entity.PartitionSet) bool {
	return o.Reached(partitions, o.targets)
}

var (
	none = entity.PartitionSet{}
	// first is the partition that the steps are about.
	first = entity.Range(0, 1)
)

// A driver steps the machine of the node "self", which is in the replica set "a".
type driver struct {
	t        *testing.T
	machine  Machine
	now      time.Time
	progress offsets
	others   []membership.Node
}

// holdFirst returns a driver whose node holds the first partition, and has 10 offsets to catch up with.
func holdFirst(t *testing.T, others ...membership.Node) *driver {
	d := &driver{t: t, now: time.Unix(1000, 0), progress: newOffsets(), others: others}
	d.machine.Assign(first)
	d.progress.targets[0] = 10
	d.machine.Hold(first, first)
	return d
}

// serveFirst returns a driver whose node serves the first partition, and knows no other node.
func serveFirst(t *testing.T) *driver {
	d := holdFirst(t)
	d.applyUpTo(10)
	d.expect("serving")
	return d
}

// owner returns a node of the replica set "a" that is assigned the first partition, and serves it.
func owner(adjustments ...func(*membership.Node)) membership.Node {
	node := membership.Node{
		Name:  "other",
		Index: &membership.Index{ReplicaSet: "a", Assigned: first, Following: first, Serving: first},
	}
	for _, adjust := range adjustments {
		adjust(&node)
	}
	return node
}

func behind(node *membership.Node)     { node.Index.Behind = true }
func silent(node *membership.Node)     { node.Silent = true }
func leaving(node *membership.Node)    { node.Leaving = true }
func loading(node *membership.Node)    { node.Index.Serving = none }
func unassigned(node *membership.Node) { node.Index.Assigned = none }
func inOtherSet(node *membership.Node) { node.Index.ReplicaSet = "b" }
func ingestOnly(node *membership.Node) { node.Index.IngestOnly = true }
func noIndexer(node *membership.Node)  { node.Index = nil }
func itself(node *membership.Node)     { node.Name = "self" }

func (d *driver) cluster() Cluster { return Cluster{Self: "self", ReplicaSet: "a", Nodes: d.others} }

func (d *driver) step(probe *Probe) Action {
	return d.machine.Step(Input{Now: d.now, Cluster: d.cluster(), Progress: d.progress, Probe: probe})
}

func (d *driver) pass(duration time.Duration) Action {
	d.now = d.now.Add(duration)
	return d.step(nil)
}

func (d *driver) applyUpTo(position int64) {
	d.progress.positions[0] = position
	d.step(nil)
}

func (d *driver) probe(end int64) { d.step(&Probe{At: d.now, Ends: kafka.Offsets{0: end}}) }

func (d *driver) hear(others ...membership.Node) Action {
	d.others = others
	return d.step(nil)
}

func (d *driver) expect(want string) {
	d.t.Helper()
	if got := stateOfFirst(d.machine.State()); got != want {
		d.t.Errorf("the partition is %s, want %s", got, want)
	}
}

func stateOfFirst(s State) string {
	switch {
	case s.StandIn.Has(0):
		return "standing in"
	case s.Halted.Has(0):
		return "halted"
	case s.Retiring.Has(0):
		return "retiring"
	case s.Serving.Has(0):
		return "serving"
	case s.Following.Has(0):
		return "following"
	case s.Held.Has(0):
		return "held"
	default:
		return "absent"
	}
}

func (d *driver) expectAction(got, want Action) {
	d.t.Helper()
	if got != want {
		d.t.Errorf("the action is %+v, want %+v", got, want)
	}
}

func TestAPartitionServesOnlyAfterAProbeThatWritersCannotHaveMissed(t *testing.T) {
	d := holdFirst(t, owner(unassigned))
	d.applyUpTo(9)
	d.expect("held")
	d.applyUpTo(10)
	d.expect("following")

	d.pass(RosterDelay - time.Nanosecond)
	d.probe(11) // It is too early, however late it is reached.
	d.pass(time.Second)
	d.applyUpTo(11)
	d.expect("following")

	d.probe(15)
	d.applyUpTo(14)
	d.expect("following")
	d.applyUpTo(15)
	d.expect("serving")
}

func TestANodeThatAlwaysTrailsTheLogStillServesAndIsUpToDate(t *testing.T) {
	d := holdFirst(t, owner(unassigned))
	d.applyUpTo(10)
	for end := int64(20); end < 100; end += 10 {
		d.pass(time.Second)
		d.probe(end)
		d.applyUpTo(end - 5)
	}
	d.expect("serving")
	if !d.machine.UpToDate(d.now) {
		t.Error("the node counts as behind")
	}
	if d.machine.UpToDate(d.now.Add(StaleAfter)) {
		t.Error("the node counts as up to date though it has reached no probe for long")
	}
}

func TestAPartitionThatNobodyServesIsServedAtItsTarget(t *testing.T) {
	for name, adjust := range map[string]func(*membership.Node){
		"silent":      silent,
		"loading":     loading,
		"ingest only": ingestOnly,
		"itself":      itself,
	} {
		t.Run(name, func(t *testing.T) {
			d := holdFirst(t, owner(adjust))
			d.applyUpTo(10)
			d.expect("serving")
		})
	}
}

func TestNothingFollowsUntilAllThatIsAssignedHasCaughtUp(t *testing.T) {
	both := entity.Range(0, 2)
	second := both.Without(first)
	d := holdFirst(t)
	d.machine.Assign(both)
	d.applyUpTo(10)
	d.expectAction(d.step(nil), Action{Acquire: second})
	d.expect("held")

	d.progress.targets[1] = 1
	d.machine.Hold(second, second)
	d.expectAction(d.step(nil), Action{})
	d.expect("held")
	d.progress.positions[1] = 1
	d.step(nil)
	d.expect("serving")
}

func TestANodeThatHasNotHeardItsAssignmentDropsNothing(t *testing.T) {
	d := &driver{t: t, now: time.Unix(1000, 0), progress: newOffsets()}
	d.machine.Hold(first, first)
	d.expectAction(d.hear(owner()), Action{})
	d.expect("held")
}

func TestAPartitionIsDroppedAWhileAfterItsNextOwnerServesIt(t *testing.T) {
	d := serveFirst(t)
	d.machine.Assign(none)
	d.expectAction(d.hear(owner()), Action{})
	d.expect("retiring")
	if state := d.machine.State(); !state.Answers(first) || !state.Offered().Empty() {
		t.Errorf("a retiring partition must be answered for, and not be offered: %+v", state)
	}
	d.expectAction(d.pass(Retirement-time.Nanosecond), Action{})
	d.expectAction(d.pass(time.Nanosecond), Action{Drop: first})
	d.machine.Release(first)
	d.expectAction(d.step(nil), Action{})
	d.expect("absent")
}

func TestAPartitionStaysWithoutAFitNextOwner(t *testing.T) {
	for name, adjust := range map[string]func(*membership.Node){
		"behind":         behind,
		"silent":         silent,
		"leaving":        leaving,
		"loading":        loading,
		"unassigned":     unassigned,
		"in another set": inOtherSet,
		"ingest only":    ingestOnly,
		"no indexer":     noIndexer,
		"itself":         itself,
	} {
		t.Run(name, func(t *testing.T) {
			d := serveFirst(t)
			d.machine.Assign(none)
			d.hear(owner())
			d.expect("retiring")
			d.hear(owner(adjust))
			d.expectAction(d.pass(time.Hour), Action{})
			d.expect("serving")
		})
	}
}

func TestAPartitionThatHasDivergedIsNeverGivenAway(t *testing.T) {
	d := serveFirst(t)
	d.machine.Assign(none)
	d.machine.Halt(0, true)
	d.hear(owner())
	d.expectAction(d.pass(time.Hour), Action{})

	damaged := serveFirst(t)
	damaged.machine.Assign(none)
	damaged.machine.Halt(0, false)
	damaged.expectAction(damaged.hear(owner()), Action{Drop: first})
}

func TestAHaltedPartitionStandsInOnlyForWantOfABetterReplica(t *testing.T) {
	d := serveFirst(t)
	chooseBeside := func(others ...membership.Node) {
		d.hear(others...)
		d.machine.ChooseStandIns(d.cluster(), false)
	}
	d.machine.Halt(0, true)
	d.expect("standing in")
	if state := d.machine.State(); state.Awaited() != first {
		t.Error("writers would not wait for the stand-in")
	}
	chooseBeside(owner(behind))
	d.expect("standing in")
	chooseBeside(owner())
	d.expect("halted")
	chooseBeside(owner(behind))
	d.expect("halted")
	chooseBeside(owner(silent))
	d.expect("standing in")

	d.machine.Hold(first, first)
	d.step(nil)
	d.expect("serving")
}

func TestANodeThatCannotWriteStandsInOnlyForWhatHadCaughtUp(t *testing.T) {
	d := holdFirst(t)
	d.machine.ChooseStandIns(d.cluster(), true)
	d.expect("held")
	d.machine.Remember(first)
	d.machine.ChooseStandIns(d.cluster(), false)
	d.expect("held")
	d.machine.ChooseStandIns(d.cluster(), true)
	d.expect("standing in")
}

func TestANodeMayStopUnlessAPeerCanTakeItsOnlyCopy(t *testing.T) {
	peer := owner(loading)
	for name, c := range map[string]struct {
		others  []membership.Node
		mayStop bool
	}{
		"alone":                       {mayStop: true},
		"the peer is loading":         {others: []membership.Node{peer}, mayStop: false},
		"the peer serves":             {others: []membership.Node{owner()}, mayStop: true},
		"the peer is leaving too":     {others: []membership.Node{owner(loading, leaving)}, mayStop: true},
		"another set serves":          {others: []membership.Node{peer, owner(inOtherSet)}, mayStop: true},
		"the other server is leaving": {others: []membership.Node{peer, owner(inOtherSet, leaving)}, mayStop: false},
	} {
		d := serveFirst(t)
		d.hear(c.others...)
		if state := d.machine.State(); state.MayStop(d.cluster()) != c.mayStop {
			t.Errorf("%s: want %v", name, c.mayStop)
		}
	}
}
