package indexer

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/assign"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// join finds out which partitions are the node's.
func (n *Node) join() (err error) {
	place := func(partitions entity.PartitionSet) {
		n.update(func(h *holding) {
			h.placed = true
			h.assigned = partitions
		})
	}
	if !n.config.Partitions.Empty() {
		place(n.config.Partitions)
		return nil
	}
	group := "indexer." + n.config.ReplicaSet
	if n.config.IngestOnly { // In a group with nodes that serve, it would leave their copy incomplete.
		group = "ingest-only." + n.config.ReplicaSet
	}
	n.member, err = assign.Join(assign.Config{
		Kafka:    n.config.Kafka,
		Group:    group,
		Node:     n.config.Roster.Name(),
		Grace:    n.config.Grace,
		Log:      n.config.Log,
		Assigned: place,
		Holds: func() entity.PartitionSet {
			if h := n.holding(); h.placed {
				return h.held.Within(h.assigned)
			}
			return n.holding().held
		},
		Positions: func() kafka.Offsets {
			h := n.holding()
			return n.progress.positions(h.held.Within(h.assigned))
		},
	})
	return err
}

// peers returns the other live nodes of the replica set.
func (n *Node) peers() (peers []membership.Node) {
	for _, other := range n.config.Roster.Nodes() {
		if ix := other.Index; ix != nil && ix.ReplicaSet == n.config.ReplicaSet && ix.IngestOnly == n.config.IngestOnly &&
			!other.Silent && !other.Leaving && other.Name != n.config.Roster.Name() {
			peers = append(peers, other)
		}
	}
	return peers
}

// takenOver returns the partitions that their owners in the replica set serve, and are up to date with.
func (n *Node) takenOver() (partitions entity.PartitionSet) {
	for _, peer := range n.peers() {
		if !peer.Index.Behind {
			partitions = partitions.With(peer.Index.Serving.Within(peer.Index.Assigned))
		}
	}
	return partitions
}

// retire stops announcing the surplus partitions, and takes back any others that were retiring.
func (h *holding) retire(surplus entity.PartitionSet) {
	answered := h.serving.With(h.retiring)
	h.serving = answered.Without(surplus)
	h.retiring = answered.Within(surplus)
	h.following = h.following.With(h.serving).Without(h.retiring)
}

// HandOver is for a node that is about to stop. If only it serves some
// partitions, it gives them to the rest of its replica set, and returns once
// they serve them. Otherwise it keeps its place, so that a restart moves no data.
func (n *Node) HandOver(ctx context.Context) {
	done := func() bool {
		alone := n.holding().serving.Without(n.servedByOthers(func(other *membership.Node) bool { return !other.Leaving }))
		return n.member == nil || n.config.IngestOnly || alone.Empty() || len(n.peers()) == 0
	}
	if done() {
		return
	}
	n.config.Log.Info("handing partitions over before stopping; a second signal stops at once")
	leaving, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	err := n.member.Leave(leaving)
	if err == nil {
		err = n.config.Roster.Await(ctx, done)
	}
	if err != nil {
		n.config.Log.Warn("stopping before the partitions were handed over", "err", err)
		return
	}
	select { // Every broker must have heard of the new owners before this one goes.
	case <-time.After(rosterDelay):
	case <-ctx.Done():
	}
}
