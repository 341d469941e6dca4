package membership

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Node is what a process says of itself. Other releases read it, so fields are only ever added.
type Node struct {
	Name string `json:"name"`
	// URL is where other nodes reach it.
	URL     string    `json:"url"`
	Version string    `json:"version"`
	Roles   []string  `json:"roles"`
	Started time.Time `json:"started"`
	// Leaving is set once it has been told to stop.
	Leaving bool   `json:"leaving,omitempty"`
	Index   *Index `json:"index,omitempty"`
	// Inputs are the topics, or patterns of them, that its partitioner reads.
	Inputs []string `json:"inputs,omitempty"`
	// Owns has, by consumer group, the partitions whose state it has ready.
	Owns map[string]entity.PartitionSet `json:"owns,omitempty"`
	// LiveFeeds is set on a dispatcher that has lately had a subscriber to a live feed.
	LiveFeeds bool `json:"live_feeds,omitempty"`

	// Format is nil on a node of the first release.
	Format *Format `json:"format,omitempty"`
	// Troubles has, by cause, the errors in spite of which it goes on running.
	Troubles map[string]string `json:"troubles,omitempty"`

	// Counts are of the work that it has done since it started, for the console.
	Counts map[string]int64 `json:"counts,omitempty"`

	// Silent is set, by whoever reads the roster, on a node that has missed several heartbeats.
	Silent bool `json:"silent,omitempty"`
}

// decodeNode reads an announcement. It is valid only under the key of the node that it describes.
func decodeNode(key string, value []byte) (node Node, valid bool) {
	err := json.Unmarshal(value, &node)
	return node, err == nil && node.Name == key
}

// Has reports whether the node runs a role.
func (n *Node) Has(role string) bool { return slices.Contains(n.Roles, role) }

// A Format is where a node stands on the cluster's format level.
type Format struct {
	// Level is the cluster's, as far as the node knows, and Max the highest that the node allows.
	Level int `json:"level"`
	Max   int `json:"max"`
	// WaitsFor names the nodes that don't allow the next level, those that have lately stopped too.
	WaitsFor []string `json:"waits_for,omitempty"`
}

// An Index is the state of an index node.
type Index struct {
	ReplicaSet string `json:"replica_set"`
	// IngestOnly is set on a node that takes no queries.
	IngestOnly bool `json:"ingest_only,omitempty"`
	Backups    bool `json:"backups,omitempty"`

	// Assigned are the partitions that it is meant to hold.
	Assigned entity.PartitionSet `json:"assigned"`
	// Following are those that it has caught up with, or answers for. A write that waits must wait for it there.
	Following entity.PartitionSet `json:"following"`
	// Serving are those of Following for which brokers may ask it.
	Serving entity.PartitionSet `json:"serving"`

	// Lag is the offsets that it has yet to apply, and Lagging the partitions with many of them.
	Lag     int64               `json:"lag"`
	Lagging entity.PartitionSet `json:"lagging"`
	// Behind is set if what it serves is more than a few seconds old.
	Behind bool `json:"behind,omitempty"`
	// Rejoining is set on a node that is behind, but so little that writers wait for it again.
	Rejoining bool `json:"rejoining,omitempty"`
	// Overtaken is set on a node that is behind, if another has been up to date meanwhile.
	Overtaken bool `json:"overtaken,omitempty"`
	// Stalled says why it applies nothing, if it doesn't.
	Stalled string `json:"stalled,omitempty"`
}

// Serves returns the partitions for which the node takes queries.
func (n *Node) Serves() entity.PartitionSet {
	if n.Index == nil || n.Index.IngestOnly {
		return entity.PartitionSet{}
	}
	return n.Index.Serving
}

// UpToDate reports whether the node is an index node that is not behind.
func (n *Node) UpToDate() bool { return n.Index != nil && !n.Index.Behind }

// Awaited returns the partitions in which a write that waits must wait for the node. It takes the result of
// [ServedUpToDate].
//
// A node that is silent or behind might keep every writer waiting for as long as it is so. Brokers prefer any other
// node to it, so writers leave it out. One that is behind still counts where no replica is up to date, and
// everywhere once it is rejoining.
func (n *Node) Awaited(servedUpToDate entity.PartitionSet) entity.PartitionSet {
	if n.Index == nil || n.Index.IngestOnly || n.Silent {
		return entity.PartitionSet{}
	}
	if n.Index.Behind && !n.Index.Rejoining {
		return n.Index.Following.Without(servedUpToDate)
	}
	return n.Index.Following
}

// Served returns the partitions that some node serves, of those that are not silent and that match.
// With a nil function all nodes match.
func Served(nodes []Node, match func(*Node) bool) (served entity.PartitionSet) {
	for i := range nodes {
		node := &nodes[i]
		if node.Silent {
			continue
		}
		if match == nil || match(node) {
			served = served.With(node.Serves())
		}
	}
	return served
}

// ServedUpToDate returns the partitions that are served by a node which is neither silent nor behind.
func ServedUpToDate(nodes []Node) entity.PartitionSet { return Served(nodes, (*Node).UpToDate) }

// Inputs returns the patterns of the topics that the feed is made from.
func Inputs(nodes []Node, cluster *kafka.Cluster) (patterns []string) {
	for _, topic := range kafka.FeedInputs {
		patterns = append(patterns, cluster.Name(topic))
	}
	for _, n := range nodes {
		if !n.Silent {
			patterns = append(patterns, n.Inputs...)
		}
	}
	slices.Sort(patterns)
	return slices.Compact(patterns)
}
