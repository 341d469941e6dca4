// Package indexer is the index node. It applies the timelines topic to a store
// of its own, and answers brokers from it.
//
// The store is a cache of Kafka: deleted, it is rebuilt to the same state.
package indexer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/search"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/query"
)

// Engine names the store that this build has: "rocksdb" or "pebble".
const Engine = store.Engine

// Config is what an index node needs.
type Config struct {
	Kafka *kafka.Cluster
	Dir   string
	// BlobBytes is the size at which a blob splits.
	BlobBytes int
	// CacheBytes is the memory for decoded records, and StoreBytes that for the store.
	CacheBytes, StoreBytes int64
	// Retention is the age at which activities are removed. Zero keeps them for ever.
	Retention time.Duration
	Now       func() time.Time
	Log       *slog.Logger
	Metrics   prometheus.Registerer
}

// A Node is an index node.
type Node struct {
	config   Config
	topic    string
	topicID  [16]byte
	store    store.Store
	index    *index.Index
	progress *progress
	metrics  *metrics
}

// Open opens the node's store, and refuses one that doesn't match the log.
func Open(ctx context.Context, config Config) (*Node, error) {
	s, err := store.Open(store.Config{Dir: config.Dir, Memory: config.StoreBytes, Log: config.Log})
	if err != nil {
		return nil, err
	}
	n := &Node{config: config, topic: config.Kafka.Name(kafka.Timelines), store: s, progress: new(progress)}
	n.metrics = newMetrics(config.Metrics, n.progress)
	n.index, err = index.Open(s, index.Config{BlobBytes: config.BlobBytes, CacheBytes: config.CacheBytes, Metrics: config.Metrics})
	if err != nil {
		err = n.rebuildAdvice(err)
	} else {
		err = n.resume(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return n, nil
}

func (n *Node) rebuildAdvice(err error) error {
	return fmt.Errorf("%w; delete %s and it is rebuilt from Kafka", err, n.config.Dir)
}

// Run keeps the index up to date until the context ends, or the index can no longer be trusted.
func (n *Node) Run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return n.consume(ctx) })
	group.Go(func() error { return n.watchLog(ctx) })
	group.Go(func() error { return n.tend(ctx) })
	group.Go(func() error { return n.keepFlushed(ctx) })
	err := group.Wait()
	if errors.Is(err, index.ErrCorrupt) {
		return n.rebuildAdvice(err)
	}
	return err
}

// keepFlushed bounds what a quiet node has to read again after a crash.
func (n *Node) keepFlushed(ctx context.Context) error {
	for ticker := time.Tick(time.Minute); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
		if err := n.store.Flush(); err != nil {
			n.config.Log.Warn("could not flush the index", "err", err)
		}
	}
}

// Compact rewrites the store without what has been overwritten or deleted.
func (n *Node) Compact() error { return n.store.Compact() }

// Close closes the store. Nothing else may be running on the node.
func (n *Node) Close() error { return n.store.Close() }

// Ready returns nil once the node has applied all that was in Kafka when it started.
func (n *Node) Ready() error {
	if !n.progress.caughtUp() {
		return query.ErrUnavailable
	}
	return nil
}

// Relations implements [query.Index].
func (n *Node) Relations(_ context.Context, viewer entity.Ref) (query.Relations, error) {
	if err := n.Ready(); err != nil {
		return query.Relations{}, err
	}
	return n.index.Relations(viewer)
}

// Search implements [query.Index].
func (n *Node) Search(ctx context.Context, request *query.Request) (query.Result, error) {
	if err := n.Ready(); err != nil {
		return query.Result{}, err
	}
	if n.config.Retention > 0 { // What is past its age may still be waiting for the next sweep.
		clamped := *request
		clamped.Since = max(request.Since, n.cutoff())
		request = &clamped
	}
	return search.Run(ctx, n.index, request)
}

func (n *Node) cutoff() int64 { return n.config.Now().Add(-n.config.Retention).UnixNano() }

// Await returns once the node has applied the timelines topic up to the given
// offsets, and the records that those changes call for are in Kafka.
func (n *Node) Await(ctx context.Context, ends kafka.Offsets) error {
	return n.progress.Await(ctx, func() bool {
		for p, end := range ends {
			if n.progress.partitions[p].position.Load() < end || n.index.Owes(p, end) {
				return false
			}
		}
		return n.progress.caughtUp()
	})
}
