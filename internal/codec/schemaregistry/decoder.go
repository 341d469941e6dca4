// Package schemaregistry knows the schemas that producers write with, and turns their records into JSON.
//
// The schemas are either in a Confluent schema registry ([Remote]), or in a topic of Tideline's own ([Registry]), for
// which it serves that registry's API.
//
// A record is never refused because a registry is away. The [Decoder] waits until it has the schema or knows that there
// is none, since a record that is refused becomes a dead letter.
package schemaregistry

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A decodeFunc turns the rest of a record, after its header, into JSON.
type decodeFunc func(record []byte) ([]byte, error)

// A directory finds schemas. It waits while it can't tell, so an error means that there is no such schema, or that the
// context has ended.
type directory interface {
	byID(ctx context.Context, id int) (decodeFunc, error)
	byFingerprint(ctx context.Context, fingerprint uint64) (decodeFunc, error)
}

// A Decoder reads JSON, Avro's single-object encoding and Confluent's wire format. The zero value knows Tideline's own
// schemas alone. Any number of goroutines may use it.
type Decoder struct{ directory directory }

// builtIn has the schemas of Tideline's own records, by fingerprint.
var builtIn = sync.OnceValue(func() map[uint64]*avro.Schema {
	all := make(map[uint64]*avro.Schema)
	for _, s := range avro.BuiltIn() {
		for _, fingerprint := range s.Fingerprints() {
			all[fingerprint] = s
		}
	}
	return all
})

// wireHeaderSize is that of Confluent's wire format: a zero byte, and the schema's id in four bytes, big-endian.
const wireHeaderSize = 5

// JSON returns a Kafka record's key or value as JSON. What has neither header is returned as it is.
//
// It waits for as long as the registry is away. So a caller that gets an error
// checks its context before it takes that as the record's fault.
func (d *Decoder) JSON(ctx context.Context, value []byte) ([]byte, error) {
	if err := validate.CheckRecordSize(len(value)); err != nil {
		return nil, err
	}
	if fingerprint, record, ok := avro.SingleObject(value); ok {
		return d.singleObject(ctx, fingerprint, record)
	}
	if len(value) >= wireHeaderSize && value[0] == 0 {
		id := int(binary.BigEndian.Uint32(value[1:]))
		return d.wireFormat(ctx, id, value[wireHeaderSize:])
	}
	return value, nil
}

func (d *Decoder) singleObject(ctx context.Context, fingerprint uint64, record []byte) ([]byte, error) {
	if s := builtIn()[fingerprint]; s != nil {
		return s.JSON(record)
	}
	if d.directory == nil {
		return nil, errNoFingerprint(fingerprint)
	}
	decode, err := d.directory.byFingerprint(ctx, fingerprint)
	if err != nil {
		return nil, err
	}
	return decode(record)
}

func (d *Decoder) wireFormat(ctx context.Context, id int, record []byte) ([]byte, error) {
	if d.directory == nil {
		return nil, errors.New("the record is in Confluent's wire format; pass --schema-registry")
	}
	decode, err := d.directory.byID(ctx, id)
	if err != nil {
		return nil, err
	}
	return decode(record)
}

func errNoFingerprint(fingerprint uint64) error {
	return fmt.Errorf("no Avro schema has the fingerprint %016x; "+
		"write with one of Tideline's .avsc files, or one in its own registry", fingerprint)
}
