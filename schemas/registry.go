package schemas

import (
	"errors"
	"fmt"

	"github.com/twmb/avro"
)

// ErrUnknownSchema reports data whose schema is not in a [Registry].
var ErrUnknownSchema = errors.New("unknown Avro schema")

// A Registry holds the versions of one Avro schema, and rewrites data written
// with any of them for the current one, by Avro's rules of resolution.
// It never changes, so any number of goroutines may use it.
type Registry struct {
	current     *avro.Schema
	fingerprint uint64
	older       map[uint64]*avro.Schema // Resolved against current.
}

// NewRegistry returns a registry of the given schemas. It fails if current
// can't read what one of the older ones wrote.
func NewRegistry(current string, older ...string) (*Registry, error) {
	reader, err := avro.Parse(current)
	if err != nil {
		return nil, err
	}
	r := &Registry{current: reader, fingerprint: fingerprint(reader), older: make(map[uint64]*avro.Schema)}
	for _, text := range older {
		writer, err := avro.Parse(text)
		if err != nil {
			return nil, err
		}
		id := fingerprint(writer)
		if r.older[id], err = avro.Resolve(writer, reader); err != nil {
			return nil, fmt.Errorf("schema %016x: %w", id, err)
		}
	}
	return r, nil
}

// Fingerprint returns the CRC-64-AVRO fingerprint of the current schema.
func (r *Registry) Fingerprint() uint64 { return r.fingerprint }

// Upgrade takes records that were written one after another with the schema
// of the given fingerprint, and returns them as the current schema writes them.
func (r *Registry) Upgrade(fingerprint uint64, records string) (string, error) {
	if fingerprint == r.fingerprint {
		return records, nil
	}
	resolved, ok := r.older[fingerprint]
	if !ok {
		return "", fmt.Errorf("%w %016x", ErrUnknownSchema, fingerprint)
	}
	var out []byte
	for rest := []byte(records); len(rest) > 0; {
		var record any
		after, err := resolved.Decode(rest, &record, avro.TaggedUnions())
		if err != nil {
			return "", err
		}
		if len(after) == len(rest) {
			return "", fmt.Errorf("schema %016x reads none of the %d bytes left", fingerprint, len(rest))
		}
		if out, err = r.current.AppendEncode(out, record); err != nil {
			return "", err
		}
		rest = after
	}
	return string(out), nil
}
