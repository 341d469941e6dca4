// Package indexer is the index node. It applies its partitions of the timelines
// topic to a store of its own, and answers brokers from it.
//
// The store is a cache of Kafka, and is rebuilt from it to the same state. But once Kafka has lost records, the store
// may be their last copy. So a node never gives up a partition that doesn't match the log unless an operator says so.
// Nor does it stop for an error of its disk, its backups or Kafka. It serves what it has, and raises a trouble.
package indexer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/tideline-feed/tideline/indexer/internal/assign"
	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/disk"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// Engine names the store that this build has: "rocksdb" or "pebble".
const Engine = store.Engine

// Config is what an index node needs.
type Config struct {
	Kafka  *kafka.Cluster
	Roster *membership.Roster
	// Dir is the folder of the index, on Disk. A nil Disk is the local one.
	Dir  string
	Disk disk.Disk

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

	Tracker *tracking.Tracker
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Node is an index node.
type Node struct {
	config   Config
	topic    string
	store    store.Store
	index    *index.Index
	member   *assign.Member // Nil with fixed partitions.
	vault    *backup.Vault  // Nil without backups.
	limit    *query.Limit
	metrics  *metrics
	troubles *trouble.Board

	// topicID is that of the topic that is being applied. topicReplaced is set when Kafka has told of another.
	topicID       atomic.Pointer[[16]byte]
	topicReplaced atomic.Bool

	progress progress
	holdings holdings
	appliers *appliers
	ledger   ledgerState
	reloads  chan reloadOrder
	// flushDue holds a token while a flush should start at once.
	flushDue chan struct{}
	// Each lets one run at a time.
	backingUp, compacting *semaphore.Weighted

	// Ingestion waits while any of these is set.
	paused, diskFull atomic.Bool
	failure          storeFailure
}

// Open opens the node's store, and compares it with the log.
func Open(ctx context.Context, config Config) (_ *Node, err error) {
	n := &Node{
		config:     config,
		topic:      config.Kafka.Name(kafka.Timelines),
		troubles:   config.Kafka.Troubles(),
		appliers:   newAppliers(),
		reloads:    make(chan reloadOrder),
		flushDue:   make(chan struct{}, 1),
		backingUp:  semaphore.NewWeighted(1),
		compacting: semaphore.NewWeighted(1),
	}
	n.limit, n.metrics = query.NewLimit(config.MaxQueries, "indexer", config.Metrics), newMetrics(config.Metrics, n)
	if config.Disk == nil {
		n.config.Disk = disk.Local
	}
	if config.FreeBytes == nil {
		n.config.FreeBytes = n.config.Disk.FreeBytes
	}
	n.holdings.current.Store(new(holding))
	n.store, err = store.Open(store.Config{Disk: n.config.Disk, Dir: config.Dir, Memory: config.StoreBytes, Log: config.Log})
	if err != nil {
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
		return n.adviseRebuild(err)
	}
	if n.config.Backups != "" {
		n.vault, err = backup.Open(ctx, n.config.Backups, n.config.Log)
		if err != nil {
			return err
		}
	}
	if err := errors.Join(n.resume(ctx), n.checkDisk()); err != nil {
		return err
	}
	// This also finds out whether the store could be opened for writing.
	if err := n.flush(); err != nil {
		n.storeFailed(err, entity.PartitionSet{})
	}
	n.showHalts()
	return n.join()
}

// adviseRebuild is for a store that can't be used at all.
func (n *Node) adviseRebuild(err error) error {
	return fmt.Errorf("%w; if that can't be mended, move %s aside, and keep it until the index that is rebuilt from "+
		"Kafka proves whole", err, n.config.Dir)
}

// Run keeps the index up to date until the context ends, or Kafka refuses the node a place in its replica set.
func (n *Node) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	tasks := []func(context.Context) error{n.keep, n.watchLog, n.tend, n.watchDisk, n.keepFlushing, n.keepCompacting}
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
	if failed := n.flush(); failed != nil {
		n.config.Log.Warn("could not save the index, so its latest changes will be read again", "err", failed)
		n.failure.active.Store(true)
	}
	n.update(func(h *holding) { *h = holding{} })
	return err
}

// Close closes the store. Nothing else may be running on the node.
func (n *Node) Close() error {
	err := n.store.Close()
	if n.failure.active.Load() { // It has been said, and the node has stopped as it was told to.
		err = nil
	}
	if n.vault != nil {
		return errors.Join(err, n.vault.Close())
	}
	return err
}
