// Package change defines the records of the timelines topic.
//
// A change is one version of one thing that an entity holds: an activity, a
// relation or some features. The highest version wins, so an index depends
// only on the set of changes it has seen, never on their order or on repeats.
//
// Every version has a Kafka key of its own. Compaction keeps the last record
// of a key, and the last to arrive need not be the highest: under a shared key
// a redelivered create would outlive its delete. So compaction removes nothing
// by itself. An index node that sees a version lose retires it with a tombstone.
package change

import (
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// Kind says what a change does. The order is that of the union in change.avsc.
type Kind uint8

const (
	// Filed puts Entry in the entity's timeline.
	Filed Kind = iota
	// Withdrawn takes a version of Activity out of the timeline of an entity
	// that a later version is no longer about.
	Withdrawn
	// Deleted removes Activity for good, whatever version comes after.
	Deleted
	// Related starts or ends the entity's Relation to Target.
	Related
	// Measured sets Features of Activity or, without one, of the entity.
	Measured
	// Expired removes the partition's activities from before the time Before.
	Expired
	// Settled says that what the partition's changes before the offset Before
	// called for, such as tombstones, has been written.
	Settled
	kinds
)

// Relation is the kind of a [Related] change.
type Relation uint8

// The relations, in the order of the schema's enum.
const (
	Follows Relation = iota
	Mutes
	Blocks
	BlockedBy
	relations
)

// A Change is a record of the timelines topic. Its kind says which fields count.
type Change struct {
	Kind    Kind
	Entity  string
	Version Version

	Activity entry.Key
	Entry    entry.Entry
	Features entry.Features

	Relation Relation
	Target   string
	Ended    bool

	Before int64
}

// Sample returns the key under which a change is tracked, or zero. An activity is tracked in its actor's timeline.
func (c *Change) Sample(sampler *tracking.Tracker) uint64 {
	if actor, _ := c.Activity.Split(); c.Kind != Filed || actor != c.Entity {
		return 0
	}
	return sampler.Sample(string(c.Activity), c.Version.Time, c.Version.Sequence)
}
