package format

import (
	"maps"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// A census knows the highest level that each node of the cluster allows.
//
// The nodes that are up now are not the whole cluster. An old node that is restarting, or that has crashed, will be
// back, and must find the formats that it knows. So a node still counts for a while after it was last heard, even if
// it said goodbye. It stops counting sooner only by coming back under its name as a later release.
//
// That while is measured in this node's own heartbeats, as the roster measures silence. It stands still while Kafka
// is away or this process is frozen, which is just when the others can't be heard.
type census struct {
	// wait is how many heartbeats a node counts for after it was last heard.
	wait  int64
	nodes map[string]allowance // By name.
}

// An allowance is the highest level that a node allows, and the heartbeat until which it counts.
type allowance struct {
	level int
	until int64
}

// unheard stands in the census for the nodes of a cluster whose announcements Kafka no longer has.
// No node can have this name.
const unheard = "nodes that may still start"

func newCensus(wait time.Duration) *census {
	return &census{wait: heartbeats(wait), nodes: make(map[string]allowance)}
}

func heartbeats(d time.Duration) int64 { return int64(d / membership.Heartbeat) }

// allowedBy returns the highest level that a node allows. Those of the first release announce none.
func allowedBy(n *membership.Node) int {
	if n.Format == nil {
		return First
	}
	return n.Format.Max
}

// recall counts the nodes that announced themselves before this one started.
//
// Their age is taken from the last announcement of any node, and not from now. When a whole cluster has been down
// for a day, its old nodes are about to start too, and are not a day gone.
func (c *census) recall(past []membership.Sighting, beat int64) {
	var latest time.Time
	for _, sighting := range past {
		if sighting.Time.After(latest) {
			latest = sighting.Time
		}
	}
	for _, sighting := range past {
		age := heartbeats(latest.Sub(sighting.Time))
		c.nodes[sighting.Node.Name] = allowance{level: allowedBy(&sighting.Node), until: beat + c.wait - age}
	}
}

// expectOldNodes holds the level for one wait, for a cluster of which nothing is known.
func (c *census) expectOldNodes(beat int64) {
	c.nodes[unheard] = allowance{level: First, until: beat + c.wait}
}

// observe counts the nodes that are heard now, and forgets those that have been gone for long enough.
func (c *census) observe(nodes []membership.Node, beat int64) {
	maps.DeleteFunc(c.nodes, func(_ string, a allowance) bool { return a.until <= beat })
	for i := range nodes {
		if n := &nodes[i]; !n.Silent {
			c.nodes[n.Name] = allowance{level: allowedBy(n), until: beat + c.wait}
		}
	}
}

// allowed returns the highest level that every node allows.
func (c *census) allowed() int {
	level := Highest
	for _, a := range c.nodes {
		level = min(level, a.level)
	}
	return level
}

// below returns the names of the nodes that don't allow a level, in order.
func (c *census) below(level int) (names []string) {
	for name, a := range c.nodes {
		if a.level < level {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
