package index

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// The versions of the keys and values in this package. Each can read all that the ones before it wrote. A new Avro
// schema for entries needs none: every blob names the schema it was written with.
const (
	firstFormat = 1
	// In this format, versions can have digests, and partitions list their orphans.
	formatWithOrphans = 2

	// FormatVersion is the latest.
	FormatVersion = formatWithOrphans
)

// readFormat reads a format version. Where none is stored, it is the first.
func (ix *Index) readFormat(key []byte) (int, error) {
	stored, err := ix.store.Get(key)
	if err != nil {
		return 0, err
	}
	if stored == "" {
		return firstFormat, nil
	}
	version, err := strconv.Atoi(stored)
	if err != nil {
		return 0, corrupt("format version", err)
	}
	return version, nil
}

// openFormat refuses a store of a later format, and otherwise makes ready to read and write it.
func (ix *Index) openFormat() error {
	version, err := ix.readFormat(appendSpace(nil, wholeStore, spaceFormat))
	if err != nil {
		return err
	}
	ix.format.Store(int64(version))
	return ix.Adopt(version, []string{entry.Schema})
}

// Format returns the format version of the store. No data in it is of a later one.
func (ix *Index) Format() int { return int(ix.format.Load()) }

// Adopt makes ready to read data of a format version, whose blobs were written with the given schemas.
func (ix *Index) Adopt(version int, written []string) error {
	if version > FormatVersion {
		return fmt.Errorf("the index has format version %d and this release reads up to %d", version, FormatVersion)
	}
	if err := ix.RaiseFormat(version); err != nil {
		return err
	}
	known, err := ix.Schemas()
	if err != nil {
		return err
	}
	registry, err := avro.NewVersions(entry.Schema, append(known, written...)...)
	if err != nil {
		return fmt.Errorf("the index holds entries that this release can't read: %w", err)
	}
	var b store.Batch
	for _, schema := range written {
		if slices.Contains(known, schema) {
			continue // A store must open without a write, as on a full disk.
		}
		alone, err := avro.NewVersions(schema)
		if err != nil {
			return err
		}
		b.Put(schemaKey(alone.Fingerprint()), []byte(schema))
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
