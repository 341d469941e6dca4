//go:build !rocksdb

package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
)

// Engine names the store that this build has.
const Engine = "pebble"

type pebbleStore struct {
	pebbleReader
	db *pebble.DB
}

func openEngine(dir string, config Config) (Store, error) {
	options := &pebble.Options{
		// Named, not FormatNewest: an update of the library must not change users' files by itself.
		FormatMajorVersion: pebble.FormatValueSeparation,
		// Pebble takes the write buffers out of the cache.
		CacheSize:                   config.blockCacheBytes() + writeBuffers*config.writeBufferBytes(),
		MemTableSize:                uint64(config.writeBufferBytes()),
		MemTableStopWritesThreshold: writeBuffers,
		DisableWAL:                  true,
		MaxOpenFiles:                maxOpenFiles,
		L0StopWritesThreshold:       36,
		Logger:                      pebbleLogger{config.Log},
	}
	options.Levels[0] = pebble.LevelOptions{BlockSize: blockBytes, FilterPolicy: bloom.FilterPolicy(bloomBits)}
	options.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionBalanced })
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, err
	}
	return &pebbleStore{pebbleReader{db}, db}, nil
}

func (s *pebbleStore) Write(b *Batch) error {
	batch := s.db.NewBatch()
	// Pebble keeps a large batch's memory as a write buffer of its own.
	if err := batch.SetRepr(slices.Clone(b.encoded())); err != nil {
		return err
	}
	return errors.Join(batch.Commit(pebble.NoSync), batch.Close())
}

func (s *pebbleStore) Snapshot() Snapshot { return pebbleReader{s.db.NewSnapshot()} }

func (s *pebbleStore) Compact() error {
	return s.db.Compact(context.Background(), nil, []byte{0xff, 0xff, 0xff}, true)
}

func (s *pebbleStore) Flush() error { return s.db.Flush() }

func (s *pebbleStore) Close() error { return errors.Join(s.db.Flush(), s.db.Close()) }

type pebbleReader struct{ source pebble.Reader }

func (r pebbleReader) Get(key []byte) (string, error) {
	value, closer, err := r.source.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	copied := string(value)
	return copied, closer.Close()
}

func (r pebbleReader) Scan(prefix []byte, visit func(key, value []byte) error) error {
	var bounds pebble.IterOptions
	if len(prefix) > 0 { // To Pebble, an empty bound is not the same as none.
		bounds = pebble.IterOptions{LowerBound: prefix, UpperBound: prefixEnd(prefix)}
	}
	it, err := r.source.NewIter(&bounds)
	if err != nil {
		return err
	}
	for it.First(); it.Valid() && err == nil; it.Next() {
		var value []byte
		if value, err = it.ValueAndErr(); err == nil {
			err = visit(it.Key(), value)
		}
	}
	return errors.Join(err, it.Close())
}

func (r pebbleReader) Release() { _ = r.source.Close() } // Closing a snapshot can't fail.

type pebbleLogger struct{ log *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any)  { l.log.Debug(fmt.Sprintf(format, args...)) }
func (l pebbleLogger) Errorf(format string, args ...any) { l.log.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return: Pebble calls it when it can't go on safely.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	os.Exit(1)
}
