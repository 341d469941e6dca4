package index

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// Config says how an index stores and caches its data.
type Config struct {
	// BlobBytes is the size at which a blob splits.
	BlobBytes int
	// CacheBytes is the budget of all caches together.
	CacheBytes int64
	Metrics    prometheus.Registerer
}

// An Index reads and writes one store, which its caller opens and closes. It is safe for concurrent use.
type Index struct {
	store     store.Store
	blobBytes int
	caches    *caches
	metrics   *metrics

	// schemas has every Avro schema that a blob in the store may have been written with.
	schemas atomic.Pointer[avro.Versions]
	// format is the store's format version. It is read freely, and changes only under formatLock.
	format     atomic.Int64
	formatLock writeLock

	// spareBuffers has the *writeBuffers of transactions that have ended.
	spareBuffers sync.Pool

	partitions [entity.Partitions]partitionState
}

// A partitionState is what the index keeps in memory of a partition. Anyone may read its atomic fields. They are
// changed by the holder of the lock, and by [Index.Reload] while the partition has no writer.
type partitionState struct {
	// lock is held by whoever changes the partition's keys.
	lock writeLock
	// generation counts the times that its keys have been replaced as a whole.
	generation atomic.Uint64
	// format is the version that it has been migrated to.
	format atomic.Int64
	// commits counts the starts and the ends of commits, so it is odd during one.
	commits atomic.Uint64
	outbox  atomic.Pointer[outbox]
}

// A writeLock is a mutex that may be held while waiting for a disk or a backup. It is a channel, because a goroutine
// that waits for a sync.Mutex stops the clock of testing/synctest, and the holder may be waiting for that clock.
type writeLock chan struct{}

func newWriteLock() writeLock { return make(writeLock, 1) }

func (l writeLock) Lock()   { l <- struct{}{} }
func (l writeLock) Unlock() { <-l }

// ErrCorrupt reports stored data that can't be decoded.
var ErrCorrupt = errors.New("the index is damaged")

func corrupt(what string, err error) error { return fmt.Errorf("%w: %s: %w", ErrCorrupt, what, err) }

// Open checks the store's format, and registers the current schema in it.
func Open(s store.Store, config Config) (*Index, error) {
	ix := &Index{
		store:        s,
		blobBytes:    config.BlobBytes,
		caches:       newCaches(config.CacheBytes),
		formatLock:   newWriteLock(),
		spareBuffers: sync.Pool{New: func() any { return new(writeBuffers) }},
	}
	if err := ix.openFormat(); err != nil {
		return nil, err
	}
	for p := range int32(entity.Partitions) {
		ix.partitions[p].lock = newWriteLock()
		if err := ix.loadPartition(p); err != nil {
			return nil, err
		}
	}
	ix.metrics = newMetrics(config.Metrics, ix)
	return ix, nil
}
