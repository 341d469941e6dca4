// Package schemaregistry knows the schemas that producers write with, and turns their records into JSON.
//
// The schemas are in a Confluent schema registry, or in a topic of Tideline's own, for which it serves that registry's API.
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

// A format turns the rest of a record, after its header, into JSON.
type format func(record []byte) ([]byte, error)

// A directory finds schemas. It waits while it can't tell, so an error means that there is none, or that the context has ended.
type directory interface {
	byID(ctx context.Context, id int) (format, error)
	byFingerprint(ctx context.Context, fingerprint uint64) (format, error)
}

// A Decoder reads JSON, Avro's single-object encoding and Confluent's wire format. The zero value knows Tideline's own schemas alone.
type Decoder struct{ directory directory }

var builtIn = sync.OnceValue(func() map[uint64]*avro.Schema {
	all := make(map[uint64]*avro.Schema)
	for _, s := range avro.BuiltIn() {
		for _, fingerprint := range s.Fingerprints() {
			all[fingerprint] = s
		}
	}
	return all
})

// JSON returns a Kafka record's key or value as JSON. What has neither header is returned as it is.
//
// It waits for as long as the registry is away. So a caller that gets an error
// checks its context before it takes that as the record's fault.
func (d *Decoder) JSON(ctx context.Context, value []byte) ([]byte, error) {
	if err := validate.CheckRecordSize(len(value)); err != nil {
		return nil, err
	}
	var read format
	var err error
	switch fingerprint, record, single := avro.SingleObject(value); {
	case single && builtIn()[fingerprint] != nil:
		return builtIn()[fingerprint].JSON(record)
	case single && d.directory == nil:
		err = errNoFingerprint(fingerprint)
	case single:
		read, err = d.directory.byFingerprint(ctx, fingerprint)
		value = record
	case len(value) < 5 || value[0] != 0:
		return value, nil
	case d.directory == nil:
		err = errors.New("the record is in Confluent's wire format; pass --schema-registry")
	default:
		read, err = d.directory.byID(ctx, int(binary.BigEndian.Uint32(value[1:])))
		value = value[5:]
	}
	if err != nil {
		return nil, err
	}
	return read(value)
}

func errNoFingerprint(fingerprint uint64) error {
	return fmt.Errorf("no Avro schema has the fingerprint %016x; write with one of Tideline's .avsc files, or one in its own registry", fingerprint)
}
