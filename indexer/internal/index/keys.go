package index

import (
	"encoding/binary"

	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Every key starts with its partition, in two bytes, so that a partition can be
// copied or dropped as a range. Then come a letter and the fields shown here.
// Strings and blob numbers are in Avro's encoding, other numbers big-endian.
const (
	spaceActivity        = 'a' // entity, actor ("" if the entity), id → cell
	spaceBlob            = 'b' // entity, verb, blob number → schema fingerprint, stamp, entries
	spaceCheckpoint      = 'c' // → topic id, next offset, leader epoch
	spaceOrphan          = 'e' // time of the last change, then as a cell's key → nothing (from format 2)
	spaceMeta            = 'm' // entity, verb, blob number → metadata; entity → features
	spaceOutbox          = 'o' // offset → follow-ups
	spaceOutboxPart      = 'p' // offset, part → follow-ups
	spaceRelation        = 'r' // entity, relation, target → version, ended
	spacePartitionFormat = 'v' // → the format version that the partition is migrated to (from format 2)

	// wholeStore stands in for the partition in keys that belong to none.
	wholeStore  = 0xffff
	spaceFormat = 'f' // → format version
	spaceSchema = 's' // fingerprint → Avro schema
)

// spacePrefixSize is the length of what [appendSpace] appends.
const spacePrefixSize = 3

func appendSpace(dst []byte, partition int32, space byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(partition)), space)
}

func appendEntityKey(dst []byte, space byte, e entity.Ref) []byte {
	return avrobin.AppendString(appendSpace(dst, e.Partition, space), e.Name)
}

func appendBlobKey(dst []byte, space byte, e entity.Ref, verb string, n timeline.Number) []byte {
	return avrobin.AppendLong(avrobin.AppendString(appendEntityKey(dst, space, e), verb), int64(n))
}

func appendActivityKey(dst []byte, e entity.Ref, activity entry.Key) []byte {
	actor, id := activity.Split()
	if actor == e.Name {
		actor = ""
	}
	return avrobin.AppendString(avrobin.AppendString(appendEntityKey(dst, spaceActivity, e), actor), id)
}

func appendRelationKey(dst []byte, e entity.Ref, relation change.Relation, target string) []byte {
	return append(append(appendEntityKey(dst, spaceRelation, e), byte(relation)), target...)
}

// outboxKey keeps the parts of an expiry in a space of their own, which the first release never looks at.
// So they need no new format. To go back to that release in the middle of an expiry loses only some tombstones.
func outboxKey(partition int32, d debt) []byte {
	if d.part == 0 {
		return binary.BigEndian.AppendUint64(appendSpace(nil, partition, spaceOutbox), uint64(d.end))
	}
	key := binary.BigEndian.AppendUint64(appendSpace(nil, partition, spaceOutboxPart), uint64(d.end))
	return avrobin.AppendLong(key, d.part)
}
