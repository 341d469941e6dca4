package main

import (
	"context"
	"net/url"
	"path/filepath"
	"time"

	"github.com/tideline-feed/tideline/broker"
	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/admin"
	"github.com/tideline-feed/tideline/internal/catalog"
	"github.com/tideline-feed/tideline/internal/console"
	"github.com/tideline-feed/tideline/internal/ingest"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/embedded"
	"github.com/tideline-feed/tideline/internal/registry"
	"github.com/tideline-feed/tideline/internal/roster"
	"github.com/tideline-feed/tideline/internal/route"
	"github.com/tideline-feed/tideline/internal/trace"
	"github.com/tideline-feed/tideline/internal/track"
	"github.com/tideline-feed/tideline/partitioner"
)

func (p *process) startRoles(ctx context.Context) error {
	for _, step := range []struct {
		role  string // Empty for what every node does.
		start func(context.Context) error
	}{
		{roleKafka, p.startKafka},
		{"", p.joinCluster},
		{"", p.startRegistry},
		{rolePartitioner, p.startPartitioner},
		{roleIndexer, p.startIndexer},
		{"", p.startRouting},
		{roleBroker, p.startBroker},
		{"", p.startEvents},
		{"", p.startPresence},
		{"", p.startLatency},
		{"", p.startAdmin},
	} {
		if step.role == "" || p.has(step.role) {
			if err := step.start(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *process) startKafka(ctx context.Context) error {
	listener, err := p.listenOn(ctx, "--kafka-listen", p.kafkaListen)
	if err != nil {
		return err
	}
	config := embedded.Config{
		Dir: filepath.Join(p.data, "kafka"), Listener: listener, TLS: p.tls.Server(), Login: p.kafka.Login, Sync: p.kafkaSync, Log: p.log.With("role", roleKafka),
	}
	if advertised, err := url.Parse(p.advertise); err == nil && beyondLoopback(p.kafkaListen) {
		config.Advertise = advertised.Hostname()
	}
	if p.kafka.Dial = nil; config.TLS != nil {
		p.kafka.Dial = p.tls.Dialer()
	}
	b, err := embedded.Start(config)
	if err != nil {
		return err
	}
	p.onStop(b.Close)
	p.kafka.Brokers = []string{b.Addr()}
	p.tasks = append(p.tasks, b.Run)
	return nil
}

func (p *process) joinCluster(ctx context.Context) (err error) {
	p.kafka.Log = p.log
	p.kafka.Troubles = p.troubles
	if p.cluster, err = kafka.Connect(ctx, p.kafka); err != nil {
		return err
	}
	p.onStop(p.cluster.Close)
	if err := p.cluster.EnsureTopics(ctx); err != nil {
		return err
	}
	self := roster.Node{Name: p.name, Version: version(), Roles: p.roles, Started: time.Now().UTC()}
	if self.URL, err = p.advertised(ctx); err != nil {
		return err
	}
	if p.roster, err = roster.Join(ctx, p.cluster, self, p.log); err != nil {
		return err
	}
	p.onStop(p.roster.Close)
	p.roster.Describe(func(self *roster.Node) { self.Troubles = p.troubles.Raised() })
	if p.catalog, err = catalog.Open(ctx, p.cluster, p.log); err != nil {
		return err
	}
	p.onStop(p.catalog.Close)
	p.tasks = append(p.tasks, p.roster.Run, p.catalog.Run)
	p.watches, p.journal = catalog.NewShelf(p.catalog, "trace", trace.ParseWatch, nil), &trace.Journal{Log: p.log}
	if p.tracker, err = track.New(p.cluster, p.trackShare, p.dataCentre); err == nil {
		p.onStop(p.tracker.Close)
	}
	return err
}

func (p *process) startRegistry(ctx context.Context) (err error) {
	if len(p.registry.URLs) > 0 {
		p.decoder, err = p.registry.Decoder(p.log, p.metrics)
		return err
	}
	own, err := registry.Open(ctx, p.cluster, p.log)
	if err != nil {
		return err
	}
	p.onStop(own.Close)
	p.tasks, p.decoder = append(p.tasks, own.Run), own.Decoder()
	own.Register(p.mux)
	return nil
}

func (p *process) startPartitioner(context.Context) error {
	config := partitioner.Config{
		Kafka: p.cluster, Roster: p.roster, Inputs: p.inputs, Sources: p.sources, Decoder: p.decoder,
		Tracker: p.tracker, Now: time.Now, Log: p.log.With("role", rolePartitioner), Metrics: p.metrics,
	}
	p.tasks = append(p.tasks, func(ctx context.Context) error { return partitioner.Run(ctx, config) })
	return nil
}

func (p *process) startIndexer(ctx context.Context) error {
	config := p.index
	config.Kafka, config.Roster, config.Dir = p.cluster, p.roster, filepath.Join(p.data, "index")
	config.BlobBytes, config.MinFreeBytes, config.MaxQueries = int(p.blobSize), int64(p.minFreeDisk), p.maxQueries
	config.CacheBytes, config.StoreBytes = p.budget.cache, p.budget.store
	config.Tracker = p.tracker
	config.Now, config.Log, config.Metrics = time.Now, p.log.With("role", roleIndexer), p.metrics
	node, err := indexer.Open(ctx, config)
	if err != nil {
		return err
	}
	p.stops = append(p.stops, node.Close)
	p.tasks = append(p.tasks, node.Run)
	p.checks = append(p.checks, node.Ready)
	p.drains = append(p.drains, node.HandOver)
	p.replica, p.operations = node, node.Operations()
	route.Serve(p.mux, node, p.journal)
	return nil
}

func (p *process) startRouting(context.Context) (err error) {
	p.router = route.New(route.Config{
		Roster: p.roster, Local: p.replica, Client: p.peers, Timeout: p.indexTimeout, HedgeDelay: p.hedgeDelay, Log: p.log, Metrics: p.metrics,
	})
	if p.writer, err = ingest.New(ingest.Config{Kafka: p.cluster, Roster: p.roster, Await: p.router.Await, Now: time.Now}); err == nil {
		p.onStop(p.writer.Close)
		p.writer.RegisterLive(p.mux)
	}
	return err
}

func (p *process) startBroker(context.Context) error {
	p.checks = append(p.checks, p.router.Ready)
	p.writer.Register(p.mux)
	b, err := broker.New(broker.Config{
		Index: p.router, Kafka: p.cluster, Roster: p.roster, Catalog: p.catalog, Watches: p.watches, Journal: p.journal, MaxQueries: p.maxQueries,
		Now: time.Now, Metrics: p.metrics,
	})
	if err != nil {
		return err
	}
	p.onStop(b.Close)
	b.Register(p.mux)
	return nil
}

func (p *process) startAdmin(context.Context) error {
	admin.Register(p.mux, admin.Config{
		Kafka: p.cluster, Roster: p.roster, Watches: p.watches, Journal: p.journal, Peers: p.peers, Operations: p.operations, Now: time.Now,
	})
	console.Register(p.mux, p.cluster, p.roster)
	return nil
}
