// Package index is the state of an index node: what the changes in its
// partitions of the timelines topic add up to.
//
// Each partition has one writer at a time, which commits a run of changes and
// the Kafka position after them in one batch. Readers hold immutable snapshots
// of entities, from the caches or the store, and never wait for it.
package index

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/indexer/internal/cache"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/indexer/internal/timeline"
	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// Config says how an index keeps its data.
type Config struct {
	// BlobBytes is the size at which a blob splits.
	BlobBytes int
	// CacheBytes is the budget of all caches together.
	CacheBytes int64
	Metrics    prometheus.Registerer
}

// An Index reads and writes one store.
type Index struct {
	store     store.Store
	schemas   atomic.Pointer[avro.Versions]
	blobBytes int
	metrics   *metrics
	// format is the store's format version. It changes under raising.
	format  atomic.Int64
	raising sync.Mutex

	// The fat caches hold entities that have something, and their decoded blobs.
	// The skinny one holds the names of those that have nothing, so that however
	// many of them are followed, they push out no activity.
	entities  *cache.Cache[string, *Entity]
	blobs     *cache.Cache[*timeline.Link, *timeline.Link]
	skinny    *cache.Cache[string, *cache.Mark]
	relations *cache.Cache[string, *relations]
	directory directory

	partitions [entity.Partitions]partition
}

type partition struct {
	// writing is held by whoever changes the partition's keys.
	writing sync.Mutex
	// generation counts the times that its keys have been replaced as a whole.
	generation atomic.Uint64
	// format is the version that it has been migrated to.
	format atomic.Int64
	// commits counts the starts and the ends of commits, so it is odd during one.
	commits atomic.Uint64
	outbox  atomic.Pointer[outbox]
}

// ErrCorrupt reports stored data that can't be decoded.
var ErrCorrupt = errors.New("the index is damaged")

// errStopScan ends a scan early, and is no failure.
var errStopScan = errors.New("stop")

func corrupt(what string, err error) error { return fmt.Errorf("%w: %s: %w", ErrCorrupt, what, err) }

// Open checks the store's format, and registers the current schema in it.
func Open(s store.Store, config Config) (*Index, error) {
	ix := &Index{store: s, blobBytes: config.BlobBytes, directory: newDirectory(config.CacheBytes / 2)}
	share := func(percent int64) func() int64 { return func() int64 { return config.CacheBytes / 100 * percent } }
	// A page looks up hundreds of entities for each blob that it reads, so blobs get only the room that is left.
	ix.entities = cache.New[string](share(70), ix.directory.drop)
	ix.relations = cache.New[string, *relations](share(12), nil)
	ix.skinny = cache.New[string, *cache.Mark](share(3), nil)
	ix.blobs = cache.New[*timeline.Link](func() int64 {
		return config.CacheBytes - ix.entities.Weight() - ix.relations.Weight() - ix.skinny.Weight()
	}, (*timeline.Link).Detach)
	if err := ix.openFormat(); err != nil {
		return nil, err
	}
	for p := range int32(entity.Partitions) {
		if err := ix.loadPartition(p); err != nil {
			return nil, err
		}
	}
	ix.metrics = newMetrics(config.Metrics, ix)
	return ix, nil
}

// watch returns a test of whether what is read from a partition from now on is
// still its latest state. A reader that fills a cache checks it under the
// cache's lock, or it could overwrite what the writer has just put there.
func (ix *Index) watch(p int32) func() bool {
	commits := &ix.partitions[p].commits
	before := commits.Load()
	return func() bool { return before%2 == 0 && commits.Load() == before }
}
