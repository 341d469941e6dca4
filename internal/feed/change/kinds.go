package change

import (
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// This file has all that differs between the kinds of change. It uses switches, and not a table of functions, because
// a call through such a table would move every change to the heap.

// Kind says what a change does.
type Kind uint8

// The kinds, in the order of the union in change.avsc. Kafka holds their numbers, so a new one goes last.
const (
	// Filed puts Entry in the entity's timeline.
	Filed Kind = iota
	// Withdrawn takes a version of Activity out of the timeline of an entity that a later version is no longer about.
	Withdrawn
	// Deleted removes Activity for good, whatever version comes after.
	Deleted
	// Related starts or ends the entity's Relation to Target.
	Related
	// Measured sets Features of Activity or, without one, of the entity.
	Measured
	// Expired is a marker. It removes the partition's activities from before the time Before.
	Expired
	// Settled is a marker. It says that the follow-ups of the partition's changes before the offset Before have been
	// written to the topic.
	Settled

	// KindCount is the number of kinds. It is untyped, since it is not one of them.
	KindCount = iota
)

// isMarker reports whether changes of this kind are about a whole partition, and not about one entity.
func (k Kind) isMarker() bool {
	switch k {
	case Expired, Settled:
		return true
	case Filed, Withdrawn, Deleted, Related, Measured:
	}
	return false
}

// Digest tells a change that a partitioner makes from others of the same kind and subject. See [Version].
//
// It need not stay the same between releases. A record that a later release reads again is then a second version.
func (c *Change) Digest() int32 {
	switch c.Kind {
	case Filed:
		return int32(xxhash.Sum64String(string(c.Entry)))
	case Measured:
		return int32(xxhash.Sum64String(string(c.Features)))
	case Related:
		// A relation has only two contents. Most changes start one, and this way those need no room for a digest.
		if c.Ended {
			return 1
		}
	case Withdrawn, Deleted, Expired, Settled:
		// These have no content to tell apart.
	}
	return 0
}

// noActivity stands in the encoding for the activity of a Measured that has none.
var noActivity = entry.NewKey("", "")

// appendBody appends the fields that belong to the change's kind.
func (c *Change) appendBody(b []byte) []byte {
	switch c.Kind {
	case Filed:
		b = avrobin.AppendLong(b, int64(avrobin.HeaderSize+len(c.Entry)))
		b = avrobin.AppendHeader(b, entrySchemas.Fingerprint())
		return append(b, c.Entry...)
	case Withdrawn, Deleted:
		return append(b, c.Activity...)
	case Related:
		b = avrobin.AppendLong(b, int64(c.Relation))
		b = avrobin.AppendString(b, c.Target)
		return avrobin.AppendBool(b, c.Ended)
	case Measured:
		activity := c.Activity
		if activity == "" {
			activity = noActivity
		}
		b = append(b, activity...)
		return append(b, c.Features...)
	case Expired, Settled:
		return avrobin.AppendLong(b, c.Before)
	}
	// No input leads here, only a bug. To write something anyway would put a record in Kafka that nobody can read.
	panic(fmt.Sprintf("there is no kind of change with the number %d", c.Kind))
}

// readBody reads what [Change.appendBody] wrote. The caller checks the reader.
func (c *Change) readBody(r *avrobin.Reader) error {
	switch c.Kind {
	case Filed:
		filed, err := decodeEntry(r.Text())
		if err != nil {
			return err
		}
		c.Entry = filed
		c.Activity = filed.Position().Key
	case Withdrawn, Deleted:
		c.Activity = entry.ReadKey(r)
	case Related:
		c.Relation = Relation(r.Index(RelationCount))
		c.Target = r.Text()
		c.Ended = r.Bool()
	case Measured:
		if activity := entry.ReadKey(r); activity != noActivity {
			c.Activity = activity
		}
		c.Features = entry.ReadFeatures(r)
	case Expired, Settled:
		c.Before = r.Long()
	default:
		return fmt.Errorf("a change of kind %d: %w", c.Kind, ErrTooNew)
	}
	return nil
}
