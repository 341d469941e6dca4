//go:build rocksdb

package store

import (
	"context"
	"errors"
	"math/bits"
	"time"

	"github.com/linxGnu/grocksdb"
)

// Engine names the store that this build has.
const Engine = "rocksdb"

// headersOnly is RocksDB's HEADER_LEVEL, for which grocksdb has no name.
const headersOnly = grocksdb.FatalInfoLogLevel + 1

// A rocksStore owns memory of the C library, which Close frees. None of its fields changes after it is opened.
type rocksStore struct {
	rocksReader
	mode         mode
	options      *grocksdb.Options
	table        *grocksdb.BlockBasedTableOptions
	cache        *grocksdb.Cache
	writeOptions *grocksdb.WriteOptions
}

func openEngine(dir string, config Config, mode mode) (Store, error) {
	s := &rocksStore{
		mode:         mode,
		options:      grocksdb.NewDefaultOptions(),
		table:        grocksdb.NewDefaultBlockBasedTableOptions(),
		cache:        newBlockCache(config.blockCacheBytes()),
		writeOptions: grocksdb.NewDefaultWriteOptions(),
	}
	s.readOptions = grocksdb.NewDefaultReadOptions()
	s.writeOptions.DisableWAL(true)
	s.writeOptions.SetMemtableInsertHintPerBatch(true)
	s.tuneTables()
	s.tuneDatabase(config)

	var err error
	if mode == readOnly {
		s.db, err = grocksdb.OpenDbForReadOnly(s.options, dir, false)
	} else {
		s.db, err = grocksdb.OpenDb(s.options, dir)
	}
	if err != nil {
		s.destroyOptions()
		return nil, err
	}
	return s, nil
}

func (s *rocksStore) tuneTables() {
	s.table.SetBlockSize(blockBytes)
	s.table.SetBlockCache(s.cache)
	s.table.SetFilterPolicy(grocksdb.NewBloomFilter(bloomBits))
	// Indexes and filters grow with the data. In the cache they count against the budget.
	s.table.SetCacheIndexAndFilterBlocks(true)
	s.table.SetCacheIndexAndFilterBlocksWithHighPriority(true)
	s.table.SetPinL0FilterAndIndexBlocksInCache(true)
}

// tuneDatabase comes after tuneTables, since it copies the tables' options.
func (s *rocksStore) tuneDatabase(config Config) {
	s.options.SetBlockBasedTableFactory(s.table)
	s.options.SetCreateIfMissing(true)
	s.options.SetWriteBufferSize(uint64(config.writeBufferBytes()))
	s.options.SetMaxWriteBufferNumber(writeBuffers)
	// Most lookups are for an activity that turns out to be new.
	s.options.SetMemTablePrefixBloomSizeRatio(0.02)
	s.options.SetMemtableWholeKeyFiltering(true)
	s.options.SetCompression(grocksdb.LZ4Compression)
	s.options.SetBottommostCompression(grocksdb.ZSTDCompression)
	quick := grocksdb.NewDefaultCompressionOptions()
	quick.Level = 1
	s.options.SetBottommostCompressionOptions(quick, true)
	s.options.SetLevelCompactionDynamicLevelBytes(true)
	s.options.SetMaxOpenFiles(maxOpenFiles)
	s.options.SetKeepLogFileNum(3)
	// Debian builds RocksDB with its assertions, and one of them aborts the process when a line of the file LOG
	// follows one that the disk refused. At this level the file is written only while the store opens.
	s.options.SetInfoLogLevel(headersOnly)
}

// newBlockCache makes its shards large. In RocksDB's own, of 512 KiB, one file's
// filter pushes out all else, and is read again for each lookup.
func newBlockCache(capacity int64) *grocksdb.Cache {
	options := grocksdb.NewLRUCacheOptions()
	defer options.Destroy()
	options.SetCapacity(uint(capacity))
	options.SetNumShardBits(min(bits.Len64(uint64(capacity/(64<<20))), 6))
	return grocksdb.NewLRUCacheWithOptions(options)
}

// Write fails once a flush has. If that was for lack of space, RocksDB watches the disk and resumes by itself.
func (s *rocksStore) Write(b *Batch) error {
	if b.Empty() {
		return nil
	}
	batch := grocksdb.WriteBatchFrom(b.encoded())
	defer batch.Destroy()
	return s.db.Write(s.writeOptions, batch)
}

func (s *rocksStore) Snapshot() Snapshot {
	r := rocksReader{db: s.db, readOptions: grocksdb.NewDefaultReadOptions(), snapshot: s.db.NewSnapshot()}
	r.readOptions.SetSnapshot(r.snapshot)
	return r
}

// flushTimeout is far more than it takes to write a buffer.
const flushTimeout = time.Minute

func (s *rocksStore) Flush() error {
	options := grocksdb.NewDefaultFlushOptions()
	defer options.Destroy()
	failures := s.backgroundErrors()
	if err := s.db.Flush(options); err != nil {
		return err
	}
	// After it has resumed from a full disk, RocksDB can return from a flush that it has only started.
	deadline := time.Now().Add(flushTimeout)
	for s.property("rocksdb.num-immutable-mem-table") > 0 {
		if s.backgroundErrors() > failures || time.Now().After(deadline) {
			return errors.New("RocksDB has not finished a flush")
		}
		time.Sleep(time.Millisecond)
	}
	return nil
}

func (s *rocksStore) Compact(ctx context.Context) error {
	if err := s.Flush(); err != nil {
		return err
	}
	disabled := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		s.db.DisableManualCompaction()
		close(disabled)
	})
	options := grocksdb.NewCompactRangeOptions()
	defer options.Destroy()
	options.SetBottommostLevelCompaction(grocksdb.KForceOptimized)
	options.SetExclusiveManualCompaction(false)
	// The C API drops the outcome, so we count the errors around it.
	failures := s.backgroundErrors()
	s.db.CompactRangeOpt(grocksdb.Range{}, options)
	if cancelled := !stop(); cancelled {
		<-disabled
		s.db.EnableManualCompaction()
		return ctx.Err()
	}
	if s.backgroundErrors() > failures {
		return errors.New("RocksDB could not rewrite its files, and does not say why")
	}
	return nil
}

func (s *rocksStore) backgroundErrors() uint64 { return s.property("rocksdb.background-errors") }

func (s *rocksStore) property(name string) uint64 {
	value, _ := s.db.GetIntProperty(name) // Every database has those that we ask for.
	return value
}

func (s *rocksStore) Close() error {
	var err error
	if s.mode == readWrite {
		err = s.Flush()
	}
	s.db.Close()
	s.destroyOptions()
	return err
}

func (s *rocksStore) destroyOptions() {
	s.readOptions.Destroy()
	s.writeOptions.Destroy()
	s.options.Destroy()
	s.table.Destroy()
	s.cache.Destroy()
}

// A rocksReader reads either the latest state or a snapshot.
type rocksReader struct {
	db          *grocksdb.DB
	readOptions *grocksdb.ReadOptions
	snapshot    *grocksdb.Snapshot // Nil for the latest state.
}

func (r rocksReader) Get(key []byte) (string, error) {
	value, err := r.db.GetPinned(r.readOptions, key)
	if err != nil || !value.Exists() {
		return "", err
	}
	defer value.Destroy()
	return string(value.Data()), nil
}

func (r rocksReader) Scan(prefix []byte, visit func(key, value []byte) error) error {
	// Without an upper bound, the last step would walk over every deleted key that follows.
	options := grocksdb.NewDefaultReadOptions()
	defer options.Destroy()
	end := prefixEnd(prefix)
	if end != nil {
		options.SetIterateUpperBound(end)
	}
	if r.snapshot != nil {
		options.SetSnapshot(r.snapshot)
	}
	it := r.db.NewIterator(options)
	defer it.Close()
	for it.Seek(prefix); it.Valid(); it.Next() {
		if err := visit(it.Key().Data(), it.Value().Data()); err != nil {
			return err
		}
	}
	return it.Err()
}

func (r rocksReader) Release() {
	r.readOptions.Destroy()
	r.db.ReleaseSnapshot(r.snapshot)
}
