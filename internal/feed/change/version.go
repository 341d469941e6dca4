package change

import (
	"cmp"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A Version orders the changes to one subject, and names each of them.
//
// Its time and sequence are the place of the input record, so that a record which is read twice counts once. But a
// place alone doesn't decide the content. Two sources can map one record, a source can be changed between two readings,
// and Kafka uses an offset again after it has lost records. If two contents shared a version, an index would keep the
// first, compaction would keep the last, and nothing would withdraw the copies that only one of them had filed.
//
// So a version also has a digest of its content. Two contents from one place are then two versions like any others:
// each has its own Kafka key, the same one wins everywhere, and the other gets a tombstone. Which one wins is
// arbitrary.
type Version struct {
	Time     int64 // The input record's Kafka timestamp, in Unix milliseconds.
	Sequence int64 // Its offset, then 16 bits that tell its topic and partition from others. Never negative.
	Digest   int32 // That of [Change.Digest]. It is always zero at format level 1.
}

// VersionOf returns the version, with no digest, of the input record at the given place.
func VersionOf(timestamp time.Time, topic string, partition int32, offset int64) Version {
	source := uint16(xxhash.Sum64String(topic)) + uint16(partition)
	return Version{Time: timestamp.UnixMilli(), Sequence: offset<<16 | int64(source)}
}

// Compare returns a negative number if v loses to w, and a positive one if it wins.
func (v Version) Compare(w Version) int {
	return cmp.Or(cmp.Compare(v.Time, w.Time), cmp.Compare(v.Sequence, w.Sequence), cmp.Compare(v.Digest, w.Digest))
}

// Append appends the version as Kafka's keys and the index hold it:
//
//	time | sequence              with no digest
//	time | ^sequence | digest    with one
//
// The second form has a negative number where the first never does. So all that format 1 stored is read as it is.
func (v Version) Append(dst []byte) []byte {
	dst = avrobin.AppendLong(dst, v.Time)
	if v.Digest == 0 {
		return avrobin.AppendLong(dst, v.Sequence)
	}
	dst = avrobin.AppendLong(dst, ^v.Sequence)
	return avrobin.AppendLong(dst, int64(v.Digest))
}

// ReadVersion reads what [Version.Append] wrote.
func ReadVersion(r *avrobin.Reader) Version {
	v := Version{Time: r.Long(), Sequence: r.Long()}
	if v.Sequence < 0 {
		v.Sequence = ^v.Sequence
		v.Digest = int32(r.Long())
	}
	return v
}
