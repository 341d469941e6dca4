package handover

import (
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A Cluster is one index node's view of all nodes, at one moment.
type Cluster struct {
	// Self, ReplicaSet and IngestOnly describe the node whose view it is.
	Self       string
	ReplicaSet string
	IngestOnly bool
	// Nodes is the roster, which may include the node itself.
	Nodes []membership.Node
}

func anyNode(*membership.Node) bool { return true }

func isStaying(node *membership.Node) bool { return !node.Leaving }

// servedByOthers returns the partitions that other live nodes serve, in any replica set, of the nodes that match.
func (c Cluster) servedByOthers(match func(*membership.Node) bool) entity.PartitionSet {
	return membership.Served(c.Nodes, func(node *membership.Node) bool {
		return node.Name != c.Self && match(node)
	})
}

// isPeer reports whether a node could take partitions over from this one.
func (c Cluster) isPeer(node *membership.Node) bool {
	if node.Name == c.Self || node.Index == nil || node.Silent || node.Leaving {
		return false
	}
	return node.Index.ReplicaSet == c.ReplicaSet && node.Index.IngestOnly == c.IngestOnly
}

func (c Cluster) hasPeer() bool {
	for i := range c.Nodes {
		if c.isPeer(&c.Nodes[i]) {
			return true
		}
	}
	return false
}

// takenOver returns the partitions that a peer is assigned, serves, and is up to date with.
//
// That a peer serves a partition is not enough. Two nodes that have both lost a partition to a third would each
// retire it in favour of the other.
func (c Cluster) takenOver() entity.PartitionSet {
	var partitions entity.PartitionSet
	for i := range c.Nodes {
		if node := &c.Nodes[i]; c.isPeer(node) && node.UpToDate() {
			partitions = partitions.With(node.Index.Serving.Within(node.Index.Assigned))
		}
	}
	return partitions
}
