package index

import (
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/record"
	"github.com/tideline-feed/tideline/schemas"
)

// formatVersion is that of the keys and values in this package. It only rises,
// and each rise comes with a migration in openFormat. A new Avro schema for
// entries needs none: every blob names the schema it was written with.
const formatVersion = 1

// openFormat checks the store's version and returns its schema registry, to
// which it adds the current schema.
func openFormat(s store.Store) (*schemas.Registry, error) {
	formatKey, schemaPrefix := appendSpace(nil, wholeStore, spaceFormat), appendSpace(nil, wholeStore, spaceSchema)
	current := strconv.Itoa(formatVersion)
	stored, err := s.Get(formatKey)
	if err != nil {
		return nil, err
	}
	if stored != "" && stored != current {
		return nil, fmt.Errorf("the index has format version %s and this release reads up to %s", stored, current)
	}
	var older []string
	err = s.Scan(schemaPrefix, func(_, schema []byte) error {
		older = append(older, string(schema))
		return nil
	})
	if err != nil {
		return nil, err
	}
	registry, err := schemas.NewRegistry(record.Schema, older...)
	if err != nil {
		return nil, fmt.Errorf("the index holds entries that this release can't read: %w", err)
	}
	var b store.Batch
	b.Put(formatKey, []byte(current))
	b.Put(binary.BigEndian.AppendUint64(schemaPrefix, registry.Fingerprint()), []byte(record.Schema))
	return registry, s.Write(&b)
}
