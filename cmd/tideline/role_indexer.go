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
	p.readiness.Add(roleIndexer, node.Ready)
	p.drains = append(p.drains, node.HandOver)
	p.replica, p.operations = node, node.Operations()
	routing.Serve(p.mux, node, p.journal)
	return nil
}
