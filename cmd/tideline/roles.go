package main

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/api/console"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking"
)

func (p *process) startRoles(ctx context.Context) error {
	for _, step := range []struct {
		role  string // Empty for what every node does.
		start func(context.Context) error
	}{
		{roleKafka, p.startKafka},
		{"", p.joinCluster},
		{"", p.startFormatLevel},
		{"", p.startRegistry},
		{rolePartitioner, p.startPartitioner},
		{roleIndexer, p.startIndexer},
		{"", p.startRouting},
		{roleBroker, p.startBroker},
		{"", p.startEvents},
		{"", p.startPresence},
		{"", p.startLatency},
		{"", p.startAdmin},
		{"", p.startMonitor},
	} {
		if step.role == "" || p.has(step.role) {
			if err := step.start(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *process) joinCluster(ctx context.Context) (err error) {
	p.kafka.Log = p.log
	p.kafka.Troubles = p.troubles
	p.kafka.FetchBytes = p.budget.fetch
	p.cluster, err = kafka.Connect(ctx, p.kafka)
	if err != nil {
		return err
	}
	p.onStop(p.cluster.Close)
	if err := p.cluster.EnsureTopics(ctx); err != nil {
		return err
	}
	self := membership.Node{Name: p.name, Version: version(), Roles: p.roles, Started: time.Now().UTC()}
	self.URL, err = p.advertised(ctx)
	if err != nil {
		return err
	}
	p.roster, err = membership.Join(ctx, p.cluster, self, p.log)
	if err != nil {
		return err
	}
	p.onStop(p.roster.Close)
	p.roster.Describe(func(self *membership.Node) { self.Troubles = p.troubles.Raised() })
	p.catalog, err = catalog.Open(ctx, p.cluster, p.log)
	if err != nil {
		return err
	}
	p.onStop(p.catalog.Close)
	p.tasks = append(p.tasks, p.roster.Run, p.catalog.Run)
	p.watches, p.journal = catalog.NewShelf(p.catalog, "trace", viewertrace.ParseWatch, nil), &viewertrace.Journal{Log: p.log}
	p.tracker, err = tracking.New(p.cluster, p.trackShare, p.dataCentre)
	if err == nil {
		p.onStop(p.tracker.Close)
	}
	return err
}

func (p *process) startFormatLevel(ctx context.Context) error {
	coordinator, err := format.Join(ctx, format.Config{
		Kafka:   p.cluster,
		Roster:  p.roster,
		Catalog: p.catalog,
		Max:     p.maxFormatLevel,
		Wait:    p.formatWait,
		Log:     p.log,
		Metrics: p.metrics,
	})
	if err != nil {
		return err
	}
	p.tasks = append(p.tasks, coordinator.Run)
	warn := func(feature string) {
		if err := format.Require(p.roster.FormatLevel(), format.Digests, feature); err != nil {
			p.log.Warn(err.Error())
		}
	}
	if p.has(rolePartitioner) && len(p.sources) > 0 {
		warn("changing a source safely, or setting features from one record by two sources,")
	}
	if p.has(roleIndexer) && p.index.Retention > 0 {
		warn("expiring the features of an absent activity")
	}
	return nil
}

func (p *process) startRegistry(ctx context.Context) (err error) {
	if len(p.registry.URLs) > 0 {
		p.decoder, err = p.registry.Decoder(p.log, p.metrics)
		return err
	}
	own, err := schemaregistry.Open(ctx, p.cluster, p.log)
	if err != nil {
		return err
	}
	p.onStop(own.Close)
	p.tasks = append(p.tasks, own.Run)
	p.decoder = own.Decoder()
	own.Register(p.mux)
	return nil
}

func (p *process) startAdmin(context.Context) error {
	admin.Register(p.mux, admin.Config{
		Kafka:      p.cluster,
		Roster:     p.roster,
		Watches:    p.watches,
		Journal:    p.journal,
		Peers:      p.peers,
		Operations: p.operations,
		Now:        time.Now,
	})
	console.Register(p.mux, p.cluster, p.roster)
	return nil
}
