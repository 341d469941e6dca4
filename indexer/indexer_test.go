package indexer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var ann = entity.Named("ann")

// A bench is a node on a Kafka of its own, with a disk whose free space the test sets.
type bench struct {
	*Node
	t        *testing.T
	producer *kgo.Client
	free     atomic.Int64
}

func start(t *testing.T) *bench {
	b := &bench{t: t}
	log := slog.New(slog.DiscardHandler)
	broker := must(kfake.NewCluster(kfake.NumBrokers(1)))
	t.Cleanup(broker.Close)
	cluster := must(kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: log}))
	t.Cleanup(cluster.Close)
	must(0, cluster.EnsureTopics(t.Context()))
	nodes := must(membership.Join(t.Context(), cluster, membership.Node{Name: "n"}, log))
	t.Cleanup(nodes.Close)
	b.producer = must(cluster.Producer("test", kgo.DefaultProduceTopic(kafka.Timelines), kgo.RecordPartitioner(kgo.ManualPartitioner())))
	t.Cleanup(b.producer.Close)
	b.free.Store(2)
	b.Node = must(Open(t.Context(), Config{
		Kafka:        cluster,
		Roster:       nodes,
		Dir:          t.TempDir(),
		Partitions:   entity.Everywhere,
		MaxQueries:   1,
		BlobBytes:    1000,
		CacheBytes:   1 << 20,
		StoreBytes:   8 << 20,
		MinFreeBytes: 1,
		FreeBytes:    func(string) (int64, error) { return b.free.Load(), nil },
		Now:          time.Now,
		Log:          log,
		Metrics:      prometheus.NewRegistry(),
	}))
	var running sync.WaitGroup
	running.Go(func() { must(0, b.Run(t.Context())) })
	t.Cleanup(func() {
		running.Wait()
		must(0, b.Close())
	})
	must(0, testbed.Eventually(b.Ready))
	return b
}

func (b *bench) post(id string) kafka.Offsets {
	entry := entry.NewEntry(&schemas.Activity{Actor: ann.Name, ID: id, Time: time.Unix(1, 0)})
	c := change.Change{Kind: change.Filed, Entity: ann.Name, Activity: entry.Position().Key, Entry: entry}
	r := must(b.producer.ProduceSync(b.t.Context(), &kgo.Record{Partition: ann.Partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}).First())
	return kafka.Offsets{ann.Partition: r.Offset + 1}
}

func (b *bench) search(ctx context.Context) (int, error) {
	result, err := b.Search(ctx, &query.Request{Entities: entity.Set{ann}, Before: entry.End, Limit: 10})
	return len(result.Hits), err
}

func (b *bench) await(what string, holds func(*membership.Index) bool) {
	must(0, testbed.Eventually(func() error {
		b.config.Roster.Refresh()
		if !holds(b.config.Roster.Nodes()[0].Index) {
			return fmt.Errorf("the node does not announce that %s", what)
		}
		return nil
	}))
}

func TestAFullDiskStopsIngestionNotReadsAndLosesNothing(t *testing.T) {
	b := start(t)
	must(0, b.Await(t.Context(), b.post("before")))
	b.free.Store(0)
	b.await("its disk is full", func(ix *membership.Index) bool { return ix.Stalled == "the disk is full" && ix.Behind })
	ends := b.post("meanwhile")
	b.await("it lags", func(ix *membership.Index) bool { return ix.Lag == 1 })
	if n := must(b.search(t.Context())); n != 1 || b.Ready() != nil {
		t.Errorf("got %d activities, and %v", n, b.Ready())
	}
	b.free.Store(2)
	must(0, b.Await(t.Context(), ends))
	if n := must(b.search(t.Context())); n != 2 {
		t.Errorf("got %d activities", n)
	}
}

func TestQueriesOverTheLimitAreShed(t *testing.T) {
	b := start(t)
	must(0, b.limit.Enter())
	if _, err := b.search(t.Context()); !errors.Is(err, query.ErrOverloaded) {
		t.Errorf("got %v", err)
	}
	b.limit.Leave()
	must(b.search(t.Context()))
}
