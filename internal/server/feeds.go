package server

import (
	"context"
	"path/filepath"
	"time"

	"github.com/tideline-feed/tideline/broker"
	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/api/write"
	"github.com/tideline-feed/tideline/internal/cluster/routing"
	"github.com/tideline-feed/tideline/partitioner"
)

// This file has the steps that start the roles which make feeds.

func (n *node) startPartitioner(context.Context) error {
	config := partitioner.Config{
		Kafka:   n.cluster,
		Roster:  n.roster,
		Inputs:  n.settings.inputs,
		Sources: n.settings.kafka.Sources,
		Decoder: n.decoder,
		Tracker: n.tracker,
		Now:     time.Now,
		Log:     n.logOf(rolePartitioner),
		Metrics: n.metrics,
	}
	n.addTask(func(ctx context.Context) error { return partitioner.Run(ctx, config) })
	return nil
}

func (n *node) startIndexer(ctx context.Context) error {
	s := n.settings
	config := s.index
	config.Kafka = n.cluster
	config.Roster = n.roster
	config.Disk = n.host.Disk
	config.Dir = filepath.Join(s.data, "index")
	config.BlobBytes = int(s.blobSize)
	config.MinFreeBytes = int64(s.minFreeDisk)
	config.MaxQueries = s.maxQueries
	config.CacheBytes = n.budget.state[roleIndexer]
	config.StoreBytes = n.budget.store
	config.Tracker = n.tracker
	config.Now = time.Now
	config.Log = n.logOf(roleIndexer)
	config.Metrics = n.metrics
	replica, err := indexer.Open(ctx, config)
	if err != nil {
		return err
	}
	n.onClose(replica.Close)
	n.addTask(replica.Run)
	n.onDrain(replica.HandOver)
	n.readiness.Add(roleIndexer, replica.Ready)
	n.replica = replica
	n.operations = replica.Operations()
	routing.Serve(n.mux, replica, n.journal)
	return nil
}

// startRouting is for every node, since live feeds read the index too, and any node takes live events.
func (n *node) startRouting(context.Context) (err error) {
	n.router = routing.New(routing.Config{
		Roster:     n.roster,
		Local:      n.replica,
		Client:     n.peers,
		Timeout:    n.settings.indexTimeout,
		HedgeDelay: n.settings.hedgeDelay,
		Log:        n.log,
		Metrics:    n.metrics,
	})
	n.writer, err = write.New(write.Config{Kafka: n.cluster, Roster: n.roster, Await: n.router.Await, Now: time.Now})
	if err != nil {
		return err
	}
	n.onStop(n.writer.Close)
	n.writer.RegisterLive(n.mux)
	return nil
}

func (n *node) startBroker(context.Context) error {
	n.readiness.Add(roleBroker, n.router.Ready)
	n.writer.Register(n.mux)
	b, err := broker.New(broker.Config{
		Index:      n.router,
		Kafka:      n.cluster,
		Roster:     n.roster,
		Catalog:    n.catalog,
		Watches:    n.watches,
		Journal:    n.journal,
		MaxQueries: n.settings.maxQueries,
		PageBytes:  n.budget.heap / 8,
		Patience:   n.settings.indexTimeout * 3 / 4, // The rest is for the answer to arrive.
		Now:        time.Now,
		Metrics:    n.metrics,
	})
	if err != nil {
		return err
	}
	n.onStop(b.Close)
	b.Register(n.mux)
	return nil
}
