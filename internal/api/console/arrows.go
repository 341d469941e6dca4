package console

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// An arrow is one of the pipeline's diagram. The page makes a rate of how its total grows.
type arrow struct {
	Total int64  `json:"total"`
	Lag   *int64 `json:"lag"`
}

// arrows lacks those of which Kafka did not tell.
func arrows(ctx context.Context, cluster *kafka.Cluster, nodes []membership.Node) map[string]arrow {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	all := make(map[string]arrow)
	read := func(name, group string, topics ...string) {
		if total, lag, err := cluster.Progress(ctx, cluster.Name(group), topics); err == nil {
			all[name] = arrow{total, &lag}
		}
	}
	read("inputs", kafka.PartitionerGroup, membership.Inputs(nodes, cluster)...)
	for topic, group := range map[string]string{kafka.Events: kafka.Events, kafka.Presence: kafka.Events, kafka.Heartbeats: kafka.Heartbeats, kafka.Tracking: kafka.Tracking} {
		read(topic, group, cluster.Name(topic))
	}

	var indexLag int64
	for _, n := range nodes {
		for name, count := range n.Counts {
			all[name] = arrow{Total: all[name].Total + count}
		}
		if n.Index != nil && !n.Silent {
			indexLag = max(indexLag, n.Index.Lag)
		}
	}
	for topic, lag := range map[string]*int64{kafka.Timelines: &indexLag, kafka.Latency: nil} {
		if ends, err := cluster.Ends(ctx, cluster.Name(topic)); err == nil {
			all[topic] = arrow{ends.Sum(), lag}
		}
	}
	return all
}
