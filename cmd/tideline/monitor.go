package main

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/internal/health/monitor"
)

func (p *process) startMonitor(context.Context) error {
	m := monitor.New(monitor.Config{Kafka: p.cluster, Nodes: p.roster.Nodes, Now: time.Now, Metrics: p.metrics})
	p.tasks = append(p.tasks, m.Run)
	return nil
}
