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

// The topic outlives releases: when the schema of an entry changes, its earlier text joins its registry here.
var entries = mustVersions(entry.Schema)

func mustVersions(current string, older ...string) *avro.Versions {
	r, err := avro.NewVersions(current, older...)
	if err != nil {
		panic(err)
	}
	return r
}

// ErrTooNew reports a change that a later release wrote. Passing over it would lose data.
var ErrTooNew = errors.New("a later release of Tideline wrote this record; upgrade this node")

// keyPrefix starts every key, and tells our records from any that strayed into the topic.
const keyPrefix = "\x00T"

// AppendKey appends the change's Kafka key, which needs none of its content:
//
//	0x00 'T' | kind | version | xxhash64(entity, 0x00, activity, relation, target)
//
// An entity's name is only hashed, so a tombstone leaves nothing behind.
func (c *Change) AppendKey(dst []byte) []byte {
	subject := append(make([]byte, 0, 128), c.Entity...)
	subject = append(append(subject, 0), c.Activity...)
	subject = append(append(subject, byte(c.Relation)), c.Target...)
	dst = append(append(dst, keyPrefix...), byte(c.Kind))
	return binary.BigEndian.AppendUint64(c.Version.Append(dst), xxhash.Sum64(subject))
}

// AppendValue appends the change in Avro's single-object encoding.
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
	switch c.Kind {
	case Filed:
		b = avrobin.AppendLong(b, int64(avrobin.HeaderSize+len(c.Entry)))
		return append(avrobin.AppendHeader(b, entries.Fingerprint()), c.Entry...)
	case Withdrawn, Deleted:
		return append(b, c.Activity...)
	case Related:
		b = avrobin.AppendLong(b, int64(c.Relation))
		return avrobin.AppendBool(avrobin.AppendString(b, c.Target), c.Ended)
	case Measured:
		if c.Activity == "" {
			return append(append(b, noActivity...), c.Features...)
		}
		return append(append(b, c.Activity...), c.Features...)
	default:
		return avrobin.AppendLong(b, c.Before)
	}
}

var noActivity = entry.NewKey("", "")

// Decode reads a record of the timelines topic that is not a tombstone.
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
	c.Kind = Kind(r.Index(int(kinds)))
	if forPartition := c.Kind == Expired || c.Kind == Settled; forPartition != (c.Entity == "") {
		return Change{}, avrobin.ErrMalformed
	}
	switch c.Kind {
	case Filed:
		upgraded, err := upgradeEntry(r.Text())
		if err != nil {
			return Change{}, err
		}
		c.Entry = entry.Entry(upgraded)
		if err := c.Entry.Check(); err != nil {
			return Change{}, err
		}
		c.Activity = c.Entry.Position().Key
	case Withdrawn, Deleted:
		c.Activity = entry.ReadKey(&r)
	case Related:
		c.Relation = Relation(r.Index(int(relations)))
		c.Target = r.Text()
		c.Ended = r.Bool()
	case Measured:
		c.Activity = entry.ReadKey(&r)
		if c.Activity == noActivity {
			c.Activity = ""
		}
		c.Features = entry.ReadFeatures(&r)
	default:
		c.Before = r.Long()
	}
	return c, r.End()
}

func upgradeEntry(object string) (string, error) {
	fingerprint, body, err := avrobin.CutHeader(object)
	if err != nil {
		return "", err
	}
	body, err = entries.Upgrade(fingerprint, body)
	if errors.Is(err, avro.ErrUnknownSchema) {
		return "", fmt.Errorf("%w: %w", err, ErrTooNew)
	}
	return body, err
}
