package indexer

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/roster"
)

// A holding says where each partition stands on this node. It never changes.
//
//	assigned → held → following → serving → retiring → dropped
//
// A held partition is being applied. It is following once it has caught up, and
// from then on a write that waits, waits for it. It is serving once it also has
// what was written before the brokers knew that, so no reader goes back in time.
// It is retiring while brokers learn that its next owner serves it.
type holding struct {
	// placed is set once the node knows what it is assigned.
	placed                                       bool
	assigned, held, following, serving, retiring entity.PartitionSet
}

func (h *holding) answers(partitions entity.PartitionSet) bool {
	return partitions.Without(h.serving).Without(h.retiring).Empty()
}

// without returns the holding with no part in some partitions, though they may be assigned.
func (h holding) without(partitions entity.PartitionSet) holding {
	for _, set := range []*entity.PartitionSet{&h.held, &h.following, &h.serving, &h.retiring} {
		*set = set.Without(partitions)
	}
	return h
}

type holdings struct {
	current atomic.Pointer[holding]
	// fresh is a time, in Unix nanoseconds, before which all that was written to the following partitions is applied.
	fresh atomic.Int64

	mu sync.Mutex
	// followed is when a partition last started following.
	followed time.Time
	// probe is the oldest look at the ends of the log that the node has yet to reach.
	probe *probe
}

type probe struct {
	at   time.Time
	ends kafka.Offsets
}

const (
	// rosterDelay is ample time for the other nodes to read an announcement.
	rosterDelay = roster.Heartbeat / 2
	// staleAfter is shorter than it takes to fall silent, so a node that was frozen comes back as behind.
	staleAfter = 4 * roster.Heartbeat
)

func (n *Node) holding() *holding { return n.holdings.current.Load() }

// update changes the holding under the lock, and tells all who care.
func (n *Node) update(change func(*holding)) {
	n.holdings.mu.Lock()
	before := *n.holding()
	after := before
	change(&after)
	n.holdings.current.Store(&after)
	n.holdings.mu.Unlock()
	if after == before {
		return
	}
	if after.serving != before.serving || after.assigned != before.assigned {
		n.config.Log.Info("partitions", "assigned", after.assigned, "serving", after.serving)
	}
	n.config.Roster.Refresh()
	n.progress.Announce()
}

// promote moves partitions on towards serving, as far as their positions allow.
// It takes a new look at the ends of the log, or nil.
func (n *Node) promote(look *probe) {
	n.update(func(h *holding) {
		state := &n.holdings
		if loading := h.held.Without(h.following).Without(h.retiring); h.placed && !loading.Empty() &&
			h.assigned.Without(h.held).Empty() && n.progress.reached(loading, n.progress.target) {
			h.following, state.followed = h.following.With(loading), n.config.Now()
			if n.servedByOthers(nil).Within(loading).Empty() { // There is nothing newer that a reader could have seen.
				h.serving = h.serving.With(loading)
			}
		}
		for _, p := range []*probe{state.probe, look} {
			if p != nil && n.progress.reached(h.following, func(i int32) int64 { return p.ends[i] }) {
				state.probe = nil
				if state.fresh.Store(p.at.UnixNano()); p.at.Sub(state.followed) >= rosterDelay {
					h.serving = h.following
				}
			} else if state.probe == nil {
				state.probe = p
			}
		}
	})
}

func (n *Node) behind() bool {
	return n.stalled() != "" || n.config.Now().Sub(time.Unix(0, n.holdings.fresh.Load())) > staleAfter
}

func (n *Node) servedByOthers(match func(*roster.Node) bool) entity.PartitionSet {
	return roster.Served(n.config.Roster.Nodes(), func(other *roster.Node) bool {
		return other.Name != n.config.Roster.Name() && (match == nil || match(other))
	})
}

func (n *Node) describe(self *roster.Node) {
	h := n.holding()
	lag, lagging := n.progress.lag(h.held)
	self.Index = &roster.Index{
		ReplicaSet: n.config.ReplicaSet, IngestOnly: n.config.IngestOnly, Backups: n.vault != nil,
		Assigned: h.assigned, Following: h.following, Serving: h.serving,
		Lag: lag, Lagging: lagging, Behind: n.behind(), Stalled: n.stalled(),
	}
}
