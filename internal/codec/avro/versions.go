package avro

import (
	"errors"
	"fmt"

	twmb "github.com/twmb/avro"
)

// ErrUnknownSchema reports data whose schema is not among some [Versions].
var ErrUnknownSchema = errors.New("unknown Avro schema")

// Versions holds the versions of one Avro schema, and rewrites data written
// with any of them for the current one, by Avro's rules of resolution.
// It never changes, so any number of goroutines may use it.
type Versions struct {
	current     *twmb.Schema
	fingerprint uint64
	older       map[uint64]*twmb.Schema // Resolved against current.
}

// NewVersions returns the given schemas as versions of one. It fails if current
// can't read what one of the older ones wrote.
func NewVersions(current string, older ...string) (*Versions, error) {
	reader, err := twmb.Parse(current)
	if err != nil {
		return nil, err
	}
	v := &Versions{current: reader, fingerprint: fingerprint(reader), older: make(map[uint64]*twmb.Schema)}
	for _, text := range older {
		writer, err := twmb.Parse(text)
		if err != nil {
			return nil, err
		}
		id := fingerprint(writer)
		v.older[id], err = twmb.Resolve(writer, reader)
		if err != nil {
			return nil, fmt.Errorf("schema %016x: %w", id, err)
		}
	}
	return v, nil
}

// Fingerprint returns the CRC-64-AVRO fingerprint of the current schema.
func (v *Versions) Fingerprint() uint64 { return v.fingerprint }

// Upgrade takes records that were written one after another with the schema
// of the given fingerprint, and returns them as the current schema writes them.
func (v *Versions) Upgrade(fingerprint uint64, records string) (string, error) {
	if fingerprint == v.fingerprint {
		return records, nil
	}
	resolved, ok := v.older[fingerprint]
	if !ok {
		return "", fmt.Errorf("%w %016x", ErrUnknownSchema, fingerprint)
	}
	var out []byte
	for rest := []byte(records); len(rest) > 0; {
		var record any
		after, err := resolved.Decode(rest, &record, twmb.TaggedUnions())
		if err != nil {
			return "", err
		}
		if len(after) == len(rest) {
			return "", fmt.Errorf("schema %016x reads none of the %d bytes left", fingerprint, len(rest))
		}
		out, err = v.current.AppendEncode(out, record)
		if err != nil {
			return "", err
		}
		rest = after
	}
	return string(out), nil
}
