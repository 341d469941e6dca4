package main

import (
	"context"
	"path/filepath"
	"time"

	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/cluster/routing"
)

func (p *process) startIndexer(ctx context.Context) error {
	config := p.index
	config.Kafka = p.cluster
	config.Roster = p.roster
	config.Dir = filepath.Join(p.data, "index")
	config.BlobBytes = int(p.blobSize)
	config.MinFreeBytes = int64(p.minFreeDisk)
	config.MaxQueries = p.maxQueries
	config.CacheBytes = p.budget.cache
	config.StoreBytes = p.budget.store
	config.Tracker = p.tracker
	config.Now = time.Now
	config.Log = p.log.With("role", roleIndexer)
	config.Metrics = p.metrics
	node, err := indexer.Open(ctx, config)
	if err != nil {
		return err
	}
	p.stops = append(p.stops, node.Close)
	p.tasks = append(p.tasks, node.Run)
	p.readiness.Add(roleIndexer, node.Ready)
	p.drains = append(p.drains, node.HandOver)
	p.replica = node
	p.operations = node.Operations()
	routing.Serve(p.mux, node, p.journal)
	return nil
}
