// Package indexer is the index node. It applies its partitions of the timelines topic to a store of its own, and
// answers brokers from it.
//
// The store is a cache of Kafka, and is rebuilt from it to the same state. But once Kafka has lost records, the store
// may be their last copy. So a node never gives up a partition that doesn't match the log unless an operator says so.
// Nor does it stop for an error of its disk, its backups or Kafka. It serves what it has, and raises a trouble.
//
// A [Node] is made of parts, each of which owns its state and uses only parts that come before it here:
//
//	progress          how far each partition has been applied
//	timelinesTopic    the topic's identity, and comparisons with it
//	partitionTable    the state of each partition, as package handover decides it
//	halts             why a partition is not applied
//	storeHealth       whether the node may write to its store
//	status            what the node announces
//	flusher           flushes of the store, and the ledger
//	backups           backups and restores
//	consumer          the reading of the log, with an applier and an applyPool
//	loader            the taking up of partitions
//	reconciler        the loop that acquires and drops partitions
//	logWatch          probes of the ends of the log
//	replicaSet        the node's place in its consumer group
//	outboxWriter      the writing of follow-ups
//	expirer           the markers that remove old activities
//	segmentRoller     the records that let Kafka compact quiet partitions
//	migrator          the index's format
//	compactor         the rewriting of the store's files
//	queries           answers to brokers and to writers that wait
//	operations        answers to operators
//
// No part holds a mutex while it waits or does I/O, and a query takes none of these parts' locks. Locks are taken in
// the order halts, the roster, partitionTable.
package indexer

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/backup"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Node is an index node. It only composes its parts, which [Open] sets once.
type Node struct {
	store store.Store
	index *index.Index
	// repository is nil on a node without backups.
	repository *backup.Repository
	counters   *counters

	progress   *progress
	topic      *timelinesTopic
	partitions *partitionTable
	halts      *halts
	health     *storeHealth
	status     *status
	flusher    *flusher
	// backups is nil on a node without backups.
	backups    *backups
	consumer   *consumer
	loader     *loader
	reconciler *reconciler
	logWatch   *logWatch
	replicaSet *replicaSet
	outbox     *outboxWriter
	expirer    *expirer
	roller     *segmentRoller
	migrator   *migrator
	compactor  *compactor
	queries    *queries
	operations *operations
}

// Open opens the node's store, and compares it with the log.
func Open(ctx context.Context, config Config) (*Node, error) {
	config.setDefaults()
	opened, err := store.Open(store.Config{
		Disk:   config.Disk,
		Dir:    config.Dir,
		Memory: config.StoreBytes,
		Log:    config.Log,
	})
	if err != nil {
		return nil, err
	}
	n := &Node{store: opened}
	n.assembleState(&config)
	if err := n.open(ctx, &config); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	config.Roster.Describe(n.status.describe)
	return n, nil
}

func (n *Node) open(ctx context.Context, config *Config) (err error) {
	n.index, err = index.Open(n.store, index.Config{
		BlobBytes:  config.BlobBytes,
		CacheBytes: config.CacheBytes,
		Metrics:    config.Metrics,
	})
	if err != nil {
		return adviseRebuild(err, config.Dir)
	}
	if config.Backups != "" {
		n.repository, err = backup.Open(ctx, config.Backups, config.Log)
		if err != nil {
			return err
		}
	}
	n.assembleStorage(config)
	n.assembleIngestion(config)
	n.assembleMaintenance(config)
	n.assembleAnswers(config)

	resumeErr := n.loader.resume(ctx)
	diskErr := n.health.checkDisk()
	if err := errors.Join(resumeErr, diskErr); err != nil {
		return err
	}
	// This also finds out whether the store could be opened for writing.
	if err := n.flusher.flush(); err != nil {
		n.health.storeFailed(err)
	}
	n.halts.updateTroubles()
	return n.replicaSet.join()
}

// adviseRebuild adds advice to the error of a store that can't be used at all.
func adviseRebuild(err error, dir string) error {
	return fmt.Errorf("%w; if that can't be mended, move %s aside, and keep it until the index that is rebuilt from "+
		"Kafka proves whole", err, dir)
}

// Run keeps the index up to date until the context ends, or Kafka refuses the node a place in its replica set.
func (n *Node) Run(ctx context.Context) error {
	// These loops never fail. Each raises a trouble for an error, and tries again.
	loops := []func(context.Context){
		n.reconciler.run,
		n.logWatch.run,
		n.health.run,
		n.flusher.run,
		n.outbox.run,
		n.expirer.run,
		n.roller.run,
		n.migrator.run,
		n.compactor.run,
	}
	if n.backups != nil {
		loops = append(loops, n.backups.run)
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, loop := range loops {
		group.Go(func() error {
			loop(ctx)
			return nil
		})
	}
	group.Go(func() error { return n.replicaSet.run(ctx) })
	err := group.Wait()

	n.flusher.flushAtStop()
	n.partitions.stop()
	return err
}

// Close closes the store. Nothing else may be running on the node.
func (n *Node) Close() error {
	err := n.store.Close()
	if n.health.storeFails() {
		err = nil // The failure has been reported, and the node has stopped as it was told to.
	}
	if n.repository != nil {
		return errors.Join(err, n.repository.Close())
	}
	return err
}

// Ready returns nil while the node serves all the partitions that it has been assigned.
func (n *Node) Ready() error {
	if !n.partitions.state().Ready() {
		return query.ErrUnavailable
	}
	return nil
}

// Relations implements [query.Index].
func (n *Node) Relations(ctx context.Context, viewer entity.Ref) (query.Relations, error) {
	return n.queries.relations(ctx, viewer)
}

// Search implements [query.Index].
func (n *Node) Search(ctx context.Context, request *query.Request) (query.Result, error) {
	return n.queries.search(ctx, request)
}

// Await returns once the node has applied the timelines topic up to the given offsets, and the records that those
// changes call for are in Kafka. It fails if it would have to wait for a partition that the node has given away.
func (n *Node) Await(ctx context.Context, ends kafka.Offsets) error {
	return n.queries.await(ctx, ends)
}

// HandOver is for a node that is about to stop. If only it serves some partitions, it gives them to the rest of its
// replica set, and returns once they serve them. Otherwise it keeps its place, so that a restart moves no data.
func (n *Node) HandOver(ctx context.Context) { n.replicaSet.handOver(ctx) }

// Operations returns what an operator can have this node do.
func (n *Node) Operations() admin.Operations { return n.operations.handlers() }
