package indexer

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A holding says where each partition stands on this node. It never changes.
//
//	assigned → held → following → serving → retiring → dropped
//
// A held partition is being applied. It is following once it has caught up, and
// from then on a write that waits, waits for it. It is serving once it also has
// what was written before the brokers knew that, so no reader goes back in time.
// It is retiring while brokers learn that its next owner serves it.
//
// A held partition can also be halted, and is then in none of the later states.
type holding struct {
	// placed is set once the node knows what it is assigned.
	placed                                       bool
	assigned, held, following, serving, retiring entity.PartitionSet
	// halted partitions are not applied, each for its [halt]. Those that have diverged are among them.
	halted, diverged entity.PartitionSet
	// caughtUp partitions have at some time had all of the log, also before a restart.
	caughtUp entity.PartitionSet
	// standIn partitions take queries though they are not serving, for want of a better replica.
	standIn entity.PartitionSet
}

// applied returns the partitions whose records are applied.
func (h *holding) applied() entity.PartitionSet { return h.held.Without(h.halted) }

// announced returns the partitions for which brokers are told to ask this node.
func (h *holding) announced() entity.PartitionSet { return h.serving.With(h.standIn) }

func (h *holding) answers(partitions entity.PartitionSet) bool {
	return partitions.Without(h.serving).Without(h.retiring).Without(h.standIn).Empty()
}

// without returns the holding with no part in some partitions, though they may be assigned.
func (h holding) without(partitions entity.PartitionSet) holding {
	for _, set := range []*entity.PartitionSet{
		&h.held, &h.following, &h.serving, &h.retiring, &h.halted, &h.diverged, &h.caughtUp, &h.standIn,
	} {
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
	// halts counts only for the partitions that are halted.
	halts [entity.Partitions]halt
}

type probe struct {
	at   time.Time
	ends kafka.Offsets
}

const (
	// rosterDelay is ample time for the other nodes to read an announcement.
	rosterDelay = membership.Heartbeat / 2
	// staleAfter is shorter than it takes to fall silent, so a node that was frozen comes back as behind.
	staleAfter = 4 * membership.Heartbeat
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
	if after.announced() != before.announced() || after.assigned != before.assigned {
		n.config.Log.Info("partitions", "assigned", after.assigned, "serving", after.announced())
	}
	if after.caughtUp != before.caughtUp {
		n.flushSoon()
	}
	n.config.Roster.Refresh()
	n.progress.Announce()
}

// promote moves partitions on towards serving, as far as their positions allow.
// It takes a new look at the ends of the log, or nil.
func (n *Node) promote(look *probe) {
	n.update(func(h *holding) {
		state := &n.holdings
		if loading := h.applied().Without(h.following).Without(h.retiring); h.placed && !loading.Empty() &&
			h.assigned.Without(h.held).Empty() && n.progress.reached(loading, n.progress.target) {
			h.following = h.following.With(loading)
			state.followed = n.config.Now()
			h.caughtUp = h.caughtUp.With(loading)
			if n.servedByOthers(nil).Within(loading).Empty() { // There is nothing newer that a reader could have seen.
				h.serving = h.serving.With(loading)
			}
		}
		for _, p := range []*probe{state.probe, look} {
			if p != nil && n.progress.reached(h.following, func(i int32) int64 { return p.ends[i] }) {
				state.probe = nil
				state.fresh.Store(p.at.UnixNano())
				if p.at.Sub(state.followed) >= rosterDelay {
					h.serving = h.following
				}
			} else if state.probe == nil {
				state.probe = p
			}
		}
		h.standIn = h.standIn.Without(h.serving)
	})
}

// upToDate reports whether the partitions that are following have all but the last few seconds of the log.
func (n *Node) upToDate() bool {
	return n.config.Now().Sub(time.Unix(0, n.holdings.fresh.Load())) <= staleAfter
}

// keepsUp reports whether all partitions that are applied are up to date, which shows that nothing fails for any.
func (n *Node) keepsUp() bool {
	h := n.holding()
	return n.upToDate() && h.applied().Without(h.following).Without(h.retiring).Empty()
}

func (n *Node) behind() bool {
	return n.stalled() != "" || !n.holding().standIn.Empty() || !n.upToDate()
}

func (n *Node) servedByOthers(match func(*membership.Node) bool) entity.PartitionSet {
	return membership.Served(n.config.Roster.Nodes(), func(other *membership.Node) bool {
		return other.Name != n.config.Roster.Name() && (match == nil || match(other))
	})
}

func (n *Node) describe(self *membership.Node) {
	h := n.holding()
	lag, lagging := n.progress.lag(h.held)
	stalled := n.stalled()
	if stalled == "" && !h.standIn.Within(h.halted).Empty() {
		stalled = "halted in " + namePartitions(h.halted)
	}
	self.Index = &membership.Index{
		ReplicaSet: n.config.ReplicaSet,
		IngestOnly: n.config.IngestOnly,
		Backups:    n.vault != nil,
		// A write that waits must wait for a stand-in too, or it would be called readable where it is not.
		Assigned:  h.assigned,
		Following: h.following.With(h.standIn),
		Serving:   h.announced(),
		Lag:       lag,
		Lagging:   lagging,
		Behind:    n.behind(),
		Stalled:   stalled,
	}
}
