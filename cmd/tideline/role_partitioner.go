package main

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/partitioner"
)

func (p *process) startPartitioner(context.Context) error {
	config := partitioner.Config{
		Kafka:   p.cluster,
		Roster:  p.roster,
		Inputs:  p.inputs,
		Sources: p.sources,
		Decoder: p.decoder,
		Tracker: p.tracker,
		Now:     time.Now,
		Log:     p.log.With("role", rolePartitioner),
		Metrics: p.metrics,
	}
	p.tasks = append(p.tasks, func(ctx context.Context) error { return partitioner.Run(ctx, config) })
	return nil
}
