package handover

import (
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// A Standing is how far the others may trust a node's answers, as the node announces it.
//
// Writers don't wait for a node that is behind, where another is up to date, and brokers ask it last. So it misses
// writes that are acknowledged meanwhile. When its disk has room again, or it has worked off most of a backlog, it is
// tempting to announce that it is up to date. But it is only within [StaleAfter] of the log, and a broker would then
// ask it at once for what it lacks.
//
// So it comes back by the way that a new replica joins. It first announces that it is rejoining, so that writers wait
// for it again. It is up to date once it has reached a probe that was taken [RosterDelay] after that.
type Standing int

// The standings.
const (
	Current Standing = iota
	Behind
	Rejoining
)

// Announce returns the standing that the node is about to announce. It takes whether the node is behind just now.
func (m *Machine) Announce(now time.Time, cluster Cluster, isBehind bool) Standing {
	if isBehind {
		m.fallBehind(cluster)
		return Behind
	}
	if !m.mayLackWrites {
		return Current
	}
	if m.rejoinedAt.IsZero() {
		m.rejoinedAt = now
	}
	if m.watermark.Sub(m.rejoinedAt) < RosterDelay {
		return Rejoining
	}
	m.mayLackWrites = false
	m.overtaken = false
	return Current
}

// fallBehind notes that writers may skip the node. They can't where no other node serves its partitions.
func (m *Machine) fallBehind(cluster Cluster) {
	replaceable := m.state.Awaited().Within(cluster.servedByOthers(anyNode))
	m.mayLackWrites = m.mayLackWrites || !replaceable.Empty()
	m.rejoinedAt = time.Time{}

	relieved := m.state.Awaited().Within(cluster.servedByOthers((*membership.Node).UpToDate))
	m.overtaken = m.overtaken || !relieved.Empty()
}

// Overtaken reports whether another replica has been seen to be up to date since the node fell behind.
//
// An outage of Kafka leaves every replica behind, since none can probe the log. That must not make them equal. One that
// was the last to be up to date has every write that was waited for, and one that it had overtaken may be hours old.
func (m *Machine) Overtaken() bool { return m.overtaken }
