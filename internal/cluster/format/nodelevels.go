package format

import (
	"maps"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
)

// nodeLevels knows the highest level that each node of the cluster allows.
//
// The nodes that are up now are not the whole cluster. An old node that is restarting, or that has crashed, will be
// back, and must find the formats that it knows. So a node still counts for a while after it was last heard, even if
// it said goodbye. It stops counting sooner only by coming back under its name as a later release.
//
// That while is measured in this node's own heartbeats, as the roster measures silence. It stands still while Kafka
// is away or this process is frozen, which is just when the others can't be heard.
//
// It is for one goroutine at a time.
type nodeLevels struct {
	// wait is how many heartbeats a node counts for after it was last heard.
	wait   int64
	byName map[string]allowance
}

// An allowance is the highest level that a node allows, and the heartbeat until which it counts.
type allowance struct {
	level int
	until int64
}

// unheard stands for the nodes of a cluster whose announcements Kafka no longer has.
// No node can have this name.
const unheard = "nodes that may still start"

func newNodeLevels(wait time.Duration) *nodeLevels {
	return &nodeLevels{wait: heartbeats(wait), byName: make(map[string]allowance)}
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
func (l *nodeLevels) recall(past []membership.Announcement, beat int64) {
	var latest time.Time
	for _, announced := range past {
		if announced.Time.After(latest) {
			latest = announced.Time
		}
	}
	for _, announced := range past {
		age := heartbeats(latest.Sub(announced.Time))
		l.byName[announced.Node.Name] = allowance{level: allowedBy(&announced.Node), until: beat + l.wait - age}
	}
}

// expectOldNodes holds the level for one wait, for a cluster of which nothing is known.
func (l *nodeLevels) expectOldNodes(beat int64) {
	l.byName[unheard] = allowance{level: First, until: beat + l.wait}
}

// observe counts the nodes that are heard now, and forgets those that have been gone for long enough.
func (l *nodeLevels) observe(nodes []membership.Node, beat int64) {
	maps.DeleteFunc(l.byName, func(_ string, a allowance) bool { return a.until <= beat })
	for i := range nodes {
		if node := &nodes[i]; !node.Silent {
			l.byName[node.Name] = allowance{level: allowedBy(node), until: beat + l.wait}
		}
	}
}

// allowed returns the highest level that every node allows.
func (l *nodeLevels) allowed() int {
	level := Highest
	for _, a := range l.byName {
		level = min(level, a.level)
	}
	return level
}

// below returns the names of the nodes that don't allow a level, in order.
func (l *nodeLevels) below(level int) (names []string) {
	for name, a := range l.byName {
		if a.level < level {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
