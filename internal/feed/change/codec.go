package change

import (
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// Schema is the Avro schema of a change.
//
//go:embed change.avsc
var Schema string

// level1Schema lacks the version's digest, and is otherwise the same.
//
//go:embed change-1.avsc
var level1Schema string

// A change is written in the oldest schema that can hold it. So the codec needs no format level: a change has a
// digest only if a partitioner gave it one, or gave one to the change that called for it, at a level that allows that.
var (
	changeFingerprint = mustVersions(Schema).Fingerprint()
	level1Fingerprint = mustVersions(level1Schema).Fingerprint()
)

// entrySchemas has the schemas that an entry in the topic may have been written with. The topic outlives releases,
// so when the schema of an entry changes, its earlier text must be added here.
var entrySchemas = mustVersions(entry.Schema)

func mustVersions(current string, older ...string) *avro.Versions {
	versions, err := avro.NewVersions(current, older...)
	if err != nil {
		panic(err)
	}
	return versions
}

// ErrTooNew reports a change that a later release wrote. Passing over it would lose data.
var ErrTooNew = errors.New("a later release of Tideline wrote this record; upgrade this node")

// keyPrefix starts every key, and tells our records from any that strayed into the topic.
const keyPrefix = "\x00T"

// AppendKey appends the change's Kafka key, which needs none of its content:
//
//	0x00 'T' | kind | version | xxhash64(entity, 0x00, activity, relation, target)
//
// The names are only hashed, so a tombstone leaves none of them behind.
func (c *Change) AppendKey(dst []byte) []byte {
	subject := make([]byte, 0, 128)
	subject = append(subject, c.Entity...)
	subject = append(subject, 0)
	subject = append(subject, c.Activity...)
	subject = append(subject, byte(c.Relation))
	subject = append(subject, c.Target...)

	dst = append(dst, keyPrefix...)
	dst = append(dst, byte(c.Kind))
	dst = c.Version.Append(dst)
	return binary.BigEndian.AppendUint64(dst, xxhash.Sum64(subject))
}

// AppendValue appends the change in Avro's single-object encoding:
//
//	0xC3 0x01 | the schema's fingerprint | entity | time | sequence | digest, unless zero | kind | body
//
// It panics if the kind is unknown.
func (c *Change) AppendValue(b []byte) []byte {
	fingerprint := level1Fingerprint
	if c.Version.Digest != 0 {
		fingerprint = changeFingerprint
	}
	b = avrobin.AppendHeader(b, fingerprint)
	b = avrobin.AppendString(b, c.Entity)
	b = avrobin.AppendLong(b, c.Version.Time)
	b = avrobin.AppendLong(b, c.Version.Sequence)
	if c.Version.Digest != 0 {
		b = avrobin.AppendLong(b, int64(c.Version.Digest))
	}
	b = avrobin.AppendLong(b, int64(c.Kind))
	return c.appendBody(b)
}

// Decode reads a record of the timelines topic that is not a tombstone.
//
// An error that is [ErrTooNew] means that a later release can read the record, so the caller must not pass over it.
// Any other error means that no release can. That includes a kind or a relation which the record's own schema lacks,
// since a release that adds one also adds a schema.
func Decode(key, value []byte) (Change, error) {
	if len(key) < len(keyPrefix) || string(key[:len(keyPrefix)]) != keyPrefix {
		return Change{}, errors.New("the partitioner did not write this record")
	}
	fingerprint, body, err := avrobin.CutHeader(string(value))
	if err != nil {
		return Change{}, err
	}
	if fingerprint != changeFingerprint && fingerprint != level1Fingerprint {
		return Change{}, fmt.Errorf("%w %016x: %w", avro.ErrUnknownSchema, fingerprint, ErrTooNew)
	}
	r := avrobin.NewReader(body)
	c := Change{Entity: r.Text()}
	c.Version.Time = r.Long()
	c.Version.Sequence = r.Long()
	if c.Version.Sequence < 0 {
		return Change{}, avrobin.ErrMalformed
	}
	if fingerprint == changeFingerprint {
		c.Version.Digest = int32(r.Long())
	}
	c.Kind = Kind(r.Index(KindCount))
	if hasEntity := c.Entity != ""; hasEntity == c.Kind.isMarker() {
		return Change{}, avrobin.ErrMalformed
	}
	if err := c.readBody(&r); err != nil {
		return Change{}, err
	}
	return c, r.End()
}

// decodeEntry takes an entry in single-object encoding, and returns it in the current schema.
func decodeEntry(object string) (entry.Entry, error) {
	fingerprint, body, err := avrobin.CutHeader(object)
	if err != nil {
		return "", err
	}
	body, err = entrySchemas.Upgrade(fingerprint, body)
	if errors.Is(err, avro.ErrUnknownSchema) {
		return "", fmt.Errorf("%w: %w", err, ErrTooNew)
	}
	if err != nil {
		return "", err
	}
	decoded := entry.Entry(body)
	return decoded, decoded.Check()
}
