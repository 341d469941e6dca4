// Package avro owns all Avro whose schema is only met at run time, and both libraries for it.
//
// goavro decodes what producers write. twmb/avro parses schemas, which goavro
// can't across references, and resolves one against another.
//
// A record may come from anybody, so it takes three passes. It is first measured against its schema, which bounds what
// the others can cost (measure.go). goavro then decodes it, and the result is made plain for JSON (plain.go).
package avro

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io/fs"
	"sync"

	"github.com/linkedin/goavro/v2"
	twmb "github.com/twmb/avro"

	"github.com/tideline-feed/tideline/schemas"
)

// A Schema reads what was written with it. Any number of goroutines may use it.
type Schema struct {
	parsed *twmb.Schema
	shape  *shape
	// codec is of the canonical form, so goavro meets no default or logical type that it would read in a way of its
	// own.
	codec *goavro.Codec
}

// Parse returns a schema. The schemas that it refers to come in the order in which they depend on each other.
func Parse(text string, references ...string) (*Schema, error) {
	var cache twmb.SchemaCache
	for _, reference := range references {
		if _, err := cache.Parse(reference); err != nil {
			return nil, fmt.Errorf("a reference: %w", err)
		}
	}
	parsed, err := cache.Parse(text)
	if err != nil {
		return nil, err
	}
	return newSchema(parsed)
}

func newSchema(parsed *twmb.Schema) (*Schema, error) {
	root, err := make(shapes).of(parsed.Root(), "")
	if err != nil {
		return nil, err
	}
	codec, err := goavro.NewCodec(string(parsed.Canonical()))
	if err != nil {
		return nil, err
	}
	return &Schema{parsed: parsed, shape: root, codec: codec}, nil
}

// BuiltIn returns the schemas of Tideline's own records.
var BuiltIn = sync.OnceValue(func() (all []*Schema) {
	names, _ := fs.Glob(schemas.Files, "*") // What is embedded can be read.
	for _, name := range names {
		text, _ := fs.ReadFile(schemas.Files, name)
		s, err := Parse(string(text))
		if err != nil {
			panic(err)
		}
		all = append(all, s)
	}
	return all
})

// Fingerprints returns those under which producers send the schema's records in single-object encoding.
// goavro's canonical form departs from the specification's where a field has a logical type, so there can be two.
func (s *Schema) Fingerprints() []uint64 {
	all := []uint64{fingerprint(s.parsed)}
	if codec, err := goavro.NewCodec(s.parsed.String()); err == nil {
		all = append(all, codec.Rabin)
	}
	return all
}

func fingerprint(s *twmb.Schema) uint64 {
	h := twmb.NewRabin()
	h.Write(s.Canonical())
	return h.Sum64()
}

// SingleObject takes a value apart if it is in single-object encoding.
func SingleObject(value []byte) (fingerprint uint64, record []byte, ok bool) {
	if len(value) < 10 || value[0] != 0xC3 || value[1] != 0x01 {
		return 0, nil, false
	}
	return binary.LittleEndian.Uint64(value[2:]), value[10:], true
}

// CheckReads says why the schema can't read all that another can write.
func (s *Schema) CheckReads(writer *Schema) error {
	return twmb.CheckCompatibility(writer.parsed, s.parsed)
}

// JSON returns a record as plain JSON, without the wrappers that Avro's own JSON puts around unions.
func (s *Schema) JSON(record []byte) ([]byte, error) {
	if err := s.shape.measure(record); err != nil {
		return nil, fmt.Errorf("malformed Avro: %w", err)
	}
	native, _, err := s.codec.NativeFromBinary(record)
	if err != nil {
		return nil, fmt.Errorf("malformed Avro: %w", err)
	}
	plain, err := s.shape.plain(native)
	if err != nil {
		return nil, err
	}
	return json.Marshal(plain)
}
