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
	db    *pebble.DB
	mode  mode
	files *retryingFS
}

func openEngine(dir string, config Config, mode mode) (Store, error) {
	files := newRetryingFS(config.Disk, mode)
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
		Logger:                      pebbleLogger{log: config.Log},
		ReadOnly:                    mode == readOnly,
		FS:                          files,
		EventListener: &pebble.EventListener{
			BackgroundError: files.fail,
			// The read that met it fails too. By default Pebble would end the process.
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				config.Log.Error("a file of the index is damaged", "file", info.Path, "err", info.Details)
			},
		},
	}
	options.Levels[0] = pebble.LevelOptions{BlockSize: blockBytes, FilterPolicy: bloom.FilterPolicy(bloomBits)}
	options.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionBalanced })
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, err
	}
	files.opened.Store(true)
	return &pebbleStore{pebbleReader: pebbleReader{source: db}, db: db, mode: mode, files: files}, nil
}

func (s *pebbleStore) Write(b *Batch) error {
	if b.Empty() {
		return nil
	}
	batch := s.db.NewBatch()
	// Pebble keeps a large batch's memory as a write buffer of its own.
	if err := batch.SetRepr(slices.Clone(b.encoded())); err != nil {
		return err
	}
	return s.files.attempt(func() error {
		err := batch.Commit(pebble.NoSync)
		return errors.Join(err, batch.Close())
	})
}

func (s *pebbleStore) Snapshot() Snapshot { return pebbleReader{source: s.db.NewSnapshot()} }

// compactionBytes is how much is rewritten in one step, and so about how much free space a compaction needs.
const compactionBytes = 128 << 20

// Compact goes through the keys a span at a time.
//
// Pebble's own compaction only merges each level into the next. It leaves a file of the last level alone unless
// something lands on it, and such a file can hold deleted values that a snapshot once needed. So each span first gets
// a deletion of its range keys. We have none, so that changes nothing, but it lands on every file of the span.
func (s *pebbleStore) Compact(ctx context.Context) error {
	if err := s.Flush(); err != nil {
		return err
	}
	ends, err := s.spanEnds()
	if err != nil {
		return err
	}
	start := []byte{}
	for _, end := range ends {
		err := s.files.attempt(func() error {
			if err := s.db.RangeKeyDelete(start, end, pebble.NoSync); err != nil {
				return err
			}
			return s.db.Compact(ctx, start, end, false)
		})
		if err != nil {
			return err
		}
		start = end
	}
	return nil
}

// spanEnds cuts the keys into spans that have about compactionBytes in the last level.
func (s *pebbleStore) spanEnds() ([][]byte, error) {
	levels, err := s.db.SSTables()
	if err != nil {
		return nil, err
	}
	var ends [][]byte
	var size uint64
	for _, table := range levels[len(levels)-1] {
		if size >= compactionBytes {
			ends = append(ends, table.Smallest.UserKey)
			size = 0
		}
		size += table.Size
	}
	afterAllKeys := []byte{0xff, 0xff, 0xff}
	return append(ends, afterAllKeys), nil
}

func (s *pebbleStore) Flush() error { return s.files.attempt(s.db.Flush) }

func (s *pebbleStore) Close() error {
	if s.mode == readWrite {
		if err := s.Flush(); err != nil {
			// Closing would wait for the disk for good. To leave the files as they are is as safe as a crash.
			return err
		}
	}
	return s.db.Close()
}

type pebbleReader struct{ source pebble.Reader }

func (r pebbleReader) Get(key []byte) (string, error) {
	value, closer, err := r.source.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return "", nil
	}
	if err != nil {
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
	err = visitAll(it, visit)
	return errors.Join(err, it.Close())
}

func visitAll(it *pebble.Iterator, visit func(key, value []byte) error) error {
	for it.First(); it.Valid(); it.Next() {
		value, err := it.ValueAndErr()
		if err != nil {
			return err
		}
		if err := visit(it.Key(), value); err != nil {
			return err
		}
	}
	return nil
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
