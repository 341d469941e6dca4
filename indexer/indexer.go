// Package indexer is the index node. It applies its partitions of the timelines
// topic to a store of its own, and answers brokers from it.
//
// The store is a cache of Kafka: deleted, it is rebuilt to the same state.
package indexer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/assign"
	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/roster"
	"github.com/tideline-feed/tideline/internal/track"
)

// Engine names the store that this build has: "rocksdb" or "pebble".
const Engine = store.Engine

// Config is what an index node needs.
type Config struct {
	Kafka  *kafka.Cluster
	Roster *roster.Roster
	Dir    string

	// Nodes of one ReplicaSet share the partitions, unless Partitions fixes this one's.
	ReplicaSet string
	Partitions entity.PartitionSet
	// Grace is how long a node that has stopped keeps its partitions.
	Grace time.Duration
	// IngestOnly keeps queries away, as from a node that is there to make backups.
	IngestOnly bool
	MaxQueries int

	// BlobBytes is the size at which a blob splits.
	BlobBytes int
	// CacheBytes is the memory for decoded records, and StoreBytes that for the store.
	CacheBytes, StoreBytes int64
	// MinFreeBytes is the disk space below which ingestion waits. FreeBytes, if not nil, stands in for the disk's.
	MinFreeBytes int64
	FreeBytes    func(dir string) (int64, error)
	// Retention is the age at which activities are removed. Zero keeps them for ever.
	Retention time.Duration

	// Backups is a folder or an S3 URL, or empty. With no BackupEvery it is only restored from.
	Backups     string
	BackupEvery time.Duration
	BackupsKept int

	Tracker *track.Tracker
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Node is an index node.
type Node struct {
	config  Config
	topic   string
	topicID [16]byte
	store   store.Store
	index   *index.Index
	member  *assign.Member // Nil with fixed partitions.
	vault   *backup.Vault  // Nil without backups.
	limit   *query.Limit
	metrics *metrics

	progress  progress
	holdings  holdings
	restores  chan restoreOrder
	backingUp sync.Mutex
	// Ingestion waits while either is set.
	paused, diskFull atomic.Bool
}

// Open opens the node's store, and refuses one that doesn't match the log.
func Open(ctx context.Context, config Config) (_ *Node, err error) {
	n := &Node{config: config, topic: config.Kafka.Name(kafka.Timelines), restores: make(chan restoreOrder)}
	n.limit, n.metrics = query.NewLimit(config.MaxQueries, "indexer", config.Metrics), newMetrics(config.Metrics, n)
	if config.FreeBytes == nil {
		n.config.FreeBytes = freeBytes
	}
	n.holdings.current.Store(new(holding))
	if n.store, err = store.Open(store.Config{Dir: config.Dir, Memory: config.StoreBytes, Log: config.Log}); err != nil {
		return nil, err
	}
	if err := n.open(ctx); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	config.Roster.Describe(n.describe)
	return n, nil
}

func (n *Node) open(ctx context.Context) (err error) {
	n.index, err = index.Open(n.store, index.Config{BlobBytes: n.config.BlobBytes, CacheBytes: n.config.CacheBytes, Metrics: n.config.Metrics})
	if err != nil {
		return n.rebuildAdvice(err)
	}
	if n.config.Backups != "" {
		if n.vault, err = backup.Open(ctx, n.config.Backups, n.config.Log); err != nil {
			return err
		}
	}
	if err := errors.Join(n.resume(ctx), n.checkDisk()); err != nil {
		return err
	}
	return n.join()
}

func (n *Node) rebuildAdvice(err error) error {
	return fmt.Errorf("%w; delete %s and it is rebuilt from Kafka", err, n.config.Dir)
}

// Run keeps the index up to date until the context ends, or the index can no longer be trusted.
func (n *Node) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	tasks := []func(context.Context) error{n.keep, n.watchLog, n.tend, n.watchDisk}
	if n.member != nil {
		tasks = append(tasks, n.member.Run)
	}
	if n.vault != nil && n.config.BackupEvery > 0 {
		tasks = append(tasks, n.keepBackingUp)
	}
	for _, task := range tasks {
		group.Go(func() error { return task(ctx) })
	}
	err := group.Wait()
	n.update(func(h *holding) { *h = holding{} })
	if errors.Is(err, index.ErrCorrupt) {
		return n.rebuildAdvice(err)
	}
	return err
}

// Close closes the store. Nothing else may be running on the node.
func (n *Node) Close() error {
	if n.vault != nil {
		return errors.Join(n.store.Close(), n.vault.Close())
	}
	return n.store.Close()
}
