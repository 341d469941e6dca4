package main

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/broker"
	"github.com/tideline-feed/tideline/internal/api/write"
	"github.com/tideline-feed/tideline/internal/cluster/routing"
)

func (p *process) startRouting(context.Context) (err error) {
	p.router = routing.New(routing.Config{
		Roster:     p.roster,
		Local:      p.replica,
		Client:     p.peers,
		Timeout:    p.indexTimeout,
		HedgeDelay: p.hedgeDelay,
		Log:        p.log,
		Metrics:    p.metrics,
	})
	p.writer, err = write.New(write.Config{Kafka: p.cluster, Roster: p.roster, Await: p.router.Await, Now: time.Now})
	if err != nil {
		return err
	}
	p.onStop(p.writer.Close)
	p.writer.RegisterLive(p.mux)
	return nil
}

func (p *process) startBroker(context.Context) error {
	p.readiness.Add(roleBroker, p.router.Ready)
	p.writer.Register(p.mux)
	b, err := broker.New(broker.Config{
		Index:      p.router,
		Kafka:      p.cluster,
		Roster:     p.roster,
		Catalog:    p.catalog,
		Watches:    p.watches,
		Journal:    p.journal,
		MaxQueries: p.maxQueries,
		PageBytes:  p.budget.heap / 8,
		Patience:   p.indexTimeout * 3 / 4, // The rest is for the answer to arrive.
		Now:        time.Now,
		Metrics:    p.metrics,
	})
	if err != nil {
		return err
	}
	p.onStop(b.Close)
	b.Register(p.mux)
	return nil
}
