package index

import (
	"encoding/binary"

	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Every key has this form:
//
//	partition (2 bytes, big-endian) | space (1 letter) | the fields of that space
//
// The partition comes first, so that all of one is a range of keys, which can be backed up or dropped as a whole.
// Within it, each kind of data has a range of its own. An expiry can thus scan the metadata without reading a blob.
//
//	space  fields                              value                                   see
//	a      entity, actor, id                   the activity's state                    activity_state.go
//	b      entity, verb, blob number           fingerprint, stamp, entries             blob.go
//	c                                          topic id, next offset, leader epoch     checkpoint.go
//	e      time (8), entity, actor, id         one byte, with no meaning               orphans.go
//	m      entity                              the entity's own features               features.go
//	m      entity, verb, blob number           the blob's metadata                     package timeline
//	o      end offset (8)                      follow-ups                              outbox.go
//	p      end offset (8), part                follow-ups                              outbox.go
//	r      entity, relation (1), target        version, ended                          relations.go
//	v                                          the partition's format, as digits       migrate.go
//
// Two spaces belong to no partition, and have 0xffff in its place:
//
//	f                                          the store's format, as digits           format.go
//	s      fingerprint (8)                     an Avro schema of entries               format.go
//
// A field with a size in brackets is big-endian, so that it sorts as its number does. A relation's target is the rest
// of the key. All other fields are in Avro's encoding, where a string starts with its length. So the key of "ann" is
// no prefix of that of "anna", and one scan finds exactly one entity's features and metadata. The actor is left empty
// where it is the entity itself, as it mostly is.
//
// The spaces e and v exist from format 2 on. A new space that holds changes must also be read by [Index.Republish].
type keySpace byte

const (
	spaceActivity        keySpace = 'a'
	spaceBlob            keySpace = 'b'
	spaceCheckpoint      keySpace = 'c'
	spaceOrphan          keySpace = 'e'
	spaceFormat          keySpace = 'f'
	spaceMeta            keySpace = 'm'
	spaceOutbox          keySpace = 'o'
	spaceOutboxPart      keySpace = 'p'
	spaceRelation        keySpace = 'r'
	spaceSchema          keySpace = 's'
	spacePartitionFormat keySpace = 'v'
)

const (
	// wholeStore stands in for the partition in keys that belong to none.
	wholeStore = 0xffff

	partitionPrefixSize = 2
	spacePrefixSize     = partitionPrefixSize + 1
	// uint64Size is that of a time or an offset in a key.
	uint64Size = 8
)

func partitionPrefix(partition int32) []byte {
	return binary.BigEndian.AppendUint16(nil, uint16(partition))
}

func spaceOf(key []byte) keySpace { return keySpace(key[partitionPrefixSize]) }

func appendSpace(dst []byte, partition int32, space keySpace) []byte {
	dst = binary.BigEndian.AppendUint16(dst, uint16(partition))
	return append(dst, byte(space))
}

func appendEntityKey(dst []byte, space keySpace, e entity.Ref) []byte {
	dst = appendSpace(dst, e.Partition, space)
	return avrobin.AppendString(dst, e.Name)
}

// appendBlobKey appends the key of a blob's entries or of its metadata, which differ only in their space.
func appendBlobKey(dst []byte, space keySpace, e entity.Ref, verb string, n timeline.Number) []byte {
	dst = appendEntityKey(dst, space, e)
	dst = avrobin.AppendString(dst, verb)
	return avrobin.AppendLong(dst, int64(n))
}

func appendActivityKey(dst []byte, e entity.Ref, activity entry.Key) []byte {
	actor, id := activity.Split()
	if actor == e.Name {
		actor = ""
	}
	dst = appendEntityKey(dst, spaceActivity, e)
	dst = avrobin.AppendString(dst, actor)
	return avrobin.AppendString(dst, id)
}

// An activityName is what the key of an activity's state says.
type activityName struct {
	// entity is the one that holds the activity.
	entity    string
	actor, id string
}

// parseActivityName reads the fields that appendActivityKey wrote after the space.
func parseActivityName(fields []byte) (activityName, error) {
	r := avrobin.NewReader(string(fields))
	name := activityName{entity: r.Text(), actor: r.Text(), id: r.Text()}
	if name.actor == "" {
		name.actor = name.entity
	}
	return name, r.End()
}

func (n activityName) key() entry.Key { return entry.NewKey(n.actor, n.id) }

func (n activityName) isHome() bool { return n.actor == n.entity }

func appendRelationKey(dst []byte, e entity.Ref, relation change.Relation, target string) []byte {
	dst = appendEntityKey(dst, spaceRelation, e)
	dst = append(dst, byte(relation))
	return append(dst, target...)
}

// cutRelation splits what follows the entity in a relation's key. An unknown relation is an error.
func cutRelation[S string | []byte](fields S) (_ change.Relation, target S, _ error) {
	if len(fields) == 0 || !change.Relation(fields[0]).Known() {
		return 0, target, avrobin.ErrMalformed
	}
	return change.Relation(fields[0]), fields[1:], nil
}

func schemaKey(fingerprint uint64) []byte {
	return binary.BigEndian.AppendUint64(appendSpace(nil, wholeStore, spaceSchema), fingerprint)
}

// outboxKey keeps the parts of an expiry in a space of their own, which the first release never looks at.
// So they need no new format. To go back to that release in the middle of an expiry loses only some tombstones.
func outboxKey(partition int32, item outboxItem) []byte {
	if item.part == 0 {
		key := appendSpace(nil, partition, spaceOutbox)
		return binary.BigEndian.AppendUint64(key, uint64(item.end))
	}
	key := appendSpace(nil, partition, spaceOutboxPart)
	key = binary.BigEndian.AppendUint64(key, uint64(item.end))
	return avrobin.AppendLong(key, item.part)
}

// parseOutboxKey returns the item of a key in either space, but for its first offset, which is in the value.
func parseOutboxKey(key []byte) outboxItem {
	fields := key[spacePrefixSize:]
	part, _ := binary.Varint(fields[uint64Size:]) // This is 0 where there is none.
	return outboxItem{end: int64(binary.BigEndian.Uint64(fields)), part: part}
}
