package main

import (
	"context"
	"net/http"
	"path/filepath"
	"time"

	"github.com/tideline-feed/tideline/broker"
	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/catalog"
	"github.com/tideline-feed/tideline/internal/ingest"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/embedded"
	"github.com/tideline-feed/tideline/partitioner"
)

func (p *process) startRoles(ctx context.Context) (err error) {
	if p.has(roleKafka) {
		if err := p.startKafka(ctx); err != nil {
			return err
		}
	}
	p.kafka.Log = p.log
	if p.cluster, err = kafka.Connect(ctx, p.kafka); err != nil {
		return err
	}
	p.onStop(p.cluster.Close)
	if err := p.cluster.EnsureTopics(ctx); err != nil {
		return err
	}
	if p.has(rolePartitioner) {
		p.startPartitioner()
	}
	if !p.has(roleIndexer) {
		return nil
	}
	node, err := p.startIndexer(ctx)
	if err != nil || !p.has(roleBroker) {
		return err
	}
	return p.startBroker(ctx, node)
}

func (p *process) startKafka(ctx context.Context) error {
	listener, err := p.listenOn(ctx, "--kafka-listen", p.kafkaListen)
	if err != nil {
		return err
	}
	b, err := embedded.Start(embedded.Config{
		Dir: filepath.Join(p.data, "kafka"), Listener: listener, Sync: p.kafkaSync, Log: p.log.With("role", roleKafka),
	})
	if err != nil {
		return err
	}
	p.onStop(b.Close)
	p.kafka.Brokers = []string{b.Addr()}
	p.tasks = append(p.tasks, b.Run)
	return nil
}

func (p *process) startPartitioner() {
	p.tasks = append(p.tasks, func(ctx context.Context) error {
		return partitioner.Run(ctx, partitioner.Config{
			Kafka: p.cluster, Node: p.name, Now: time.Now, Log: p.log.With("role", rolePartitioner), Metrics: p.metrics,
		})
	})
}

func (p *process) startIndexer(ctx context.Context) (*indexer.Node, error) {
	node, err := indexer.Open(ctx, indexer.Config{
		Kafka: p.cluster, Dir: filepath.Join(p.data, "index"),
		BlobBytes: int(p.blobSize), CacheBytes: p.budget.cache, StoreBytes: p.budget.store, Retention: p.retention,
		Now: time.Now, Log: p.log.With("role", roleIndexer), Metrics: p.metrics,
	})
	if err != nil {
		return nil, err
	}
	p.stops = append(p.stops, node.Close)
	p.tasks = append(p.tasks, node.Run)
	p.checks = append(p.checks, node.Ready)
	p.mux.Handle("POST /v1/admin/compact", func(w http.ResponseWriter, _ *http.Request) error { w.WriteHeader(204); return node.Compact() })
	return node, nil
}

func (p *process) startBroker(ctx context.Context, node *indexer.Node) error {
	writer, err := ingest.New(ingest.Config{Kafka: p.cluster, Await: node.Await, Now: time.Now})
	if err != nil {
		return err
	}
	p.onStop(writer.Close)
	writer.Register(p.mux)
	published, err := catalog.Open(ctx, p.cluster, p.log)
	if err != nil {
		return err
	}
	p.onStop(published.Close)
	p.tasks = append(p.tasks, published.Run)
	b, err := broker.New(broker.Config{Index: node, Kafka: p.cluster, Catalog: published, Now: time.Now, Metrics: p.metrics})
	if err != nil {
		return err
	}
	p.onStop(b.Close)
	b.Register(p.mux)
	return nil
}
