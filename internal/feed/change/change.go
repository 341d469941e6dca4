package change

import (
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// A Change is a record of the timelines topic. Its kind says which fields count, and the others are zero.
type Change struct {
	Kind Kind
	// Entity decides the change's partition. A marker has no entity and no version.
	Entity  string
	Version Version

	// Activity is set for Filed, Withdrawn and Deleted, and for a Measured that is about an activity.
	Activity entry.Key
	// Entry is set for Filed.
	Entry entry.Entry
	// Features is set for Measured. NaN removes a feature.
	Features entry.Features

	// Relation, Target and Ended are set for Related.
	Relation Relation
	Target   string
	Ended    bool

	// Before is a time in Unix nanoseconds for Expired, and an offset for Settled.
	Before int64
}

// Relation is the kind of a [Related] change.
type Relation uint8

// The relations, in the order of the schema's enum. The index stores their numbers, so a new one goes last.
const (
	Follows Relation = iota
	Mutes
	Blocks
	// BlockedBy is the other side of Blocks. It lies in the partition of the entity that is blocked.
	BlockedBy

	// RelationCount is the number of relations. It is untyped, since it is not one of them.
	RelationCount = iota
)

// Known reports whether this release has the relation.
func (r Relation) Known() bool { return r < RelationCount }

// Sample returns the key under which a change is tracked, or zero. An activity is tracked in its actor's timeline.
func (c *Change) Sample(sampler *tracking.Tracker) uint64 {
	if actor, _ := c.Activity.Split(); c.Kind != Filed || actor != c.Entity {
		return 0
	}
	return sampler.Sample(string(c.Activity), c.Version.Time, c.Version.Sequence)
}
