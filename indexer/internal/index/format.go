package index

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/avro"
	"github.com/tideline-feed/tideline/internal/record"
)

// FormatVersion is that of the keys and values in this package. It only rises,
// and each rise comes with a migration in Adopt. A new Avro schema for entries
// needs none: every blob names the schema it was written with.
const FormatVersion = 1

func (ix *Index) openFormat() error {
	stored, err := ix.store.Get(appendSpace(nil, wholeStore, spaceFormat))
	if err != nil {
		return err
	}
	version, err := strconv.Atoi(cmp.Or(stored, strconv.Itoa(FormatVersion)))
	if err != nil {
		return corrupt("format version", err)
	}
	return ix.Adopt(version, []string{record.Schema})
}

// Format returns the format version of the store. No data in it is of a later one.
func (ix *Index) Format() int { return FormatVersion }

// Adopt makes ready to read data of a format version, whose blobs were written with the given schemas.
func (ix *Index) Adopt(version int, written []string) error {
	if version != FormatVersion {
		return fmt.Errorf("the index has format version %d and this release reads up to %d", version, FormatVersion)
	}
	known, err := ix.Schemas()
	if err != nil {
		return err
	}
	registry, err := avro.NewVersions(record.Schema, append(known, written...)...)
	if err != nil {
		return fmt.Errorf("the index holds entries that this release can't read: %w", err)
	}
	var b store.Batch
	b.Put(appendSpace(nil, wholeStore, spaceFormat), []byte(strconv.Itoa(FormatVersion)))
	for _, schema := range written {
		alone, err := avro.NewVersions(schema)
		if err != nil {
			return err
		}
		b.Put(binary.BigEndian.AppendUint64(appendSpace(nil, wholeStore, spaceSchema), alone.Fingerprint()), []byte(schema))
	}
	ix.schemas.Store(registry)
	return ix.store.Write(&b)
}

// Schemas returns every Avro schema that a blob in the store may have been written with.
func (ix *Index) Schemas() (list []string, _ error) {
	err := ix.store.Scan(appendSpace(nil, wholeStore, spaceSchema), func(_, schema []byte) error {
		list = append(list, string(schema))
		return nil
	})
	return list, err
}
