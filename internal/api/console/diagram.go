package console

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Lane is one row of the console's diagram. Each arrow leads from the box of the same index to the next box.
type Lane struct {
	// Boxes are roles or, where they start with a capital, something outside Tideline.
	Boxes  []string `json:"boxes"`
	Arrows []Arrow  `json:"arrows"`
}

// An Arrow is something that flows, and is counted.
type Arrow struct {
	// Name is that of a counter in the roster, unless there is a topic to count in.
	Name string `json:"name"`
	Unit string `json:"unit"`
	// Group, if set, is the consumer group whose lag in the Topic is shown.
	Topic string `json:"-"`
	Group string `json:"-"`
}

// feedLane has arrows that no one topic and group describe, so [diagram.measureFeeds] takes their figures.
var feedLane = Lane{
	Boxes: []string{"Producers", "partitioner", "indexer", "broker"},
	Arrows: []Arrow{
		{Name: "inputs", Unit: "records"},
		{Name: kafka.Timelines, Unit: "changes"},
		{Name: "pages", Unit: "pages"},
	},
}

// A reading is an arrow's figures at one moment. The page makes a rate of how its total grows.
type reading struct {
	Total int64  `json:"total"`
	Lag   *int64 `json:"lag"`
}

// readings are by the name of their arrow.
type readings map[string]reading

// A diagram shows what flows through the cluster.
type diagram struct {
	cluster *kafka.Cluster
	lanes   []Lane
}

// measure reads the figures of all arrows. It leaves out those for which Kafka did not answer.
func (d diagram) measure(ctx context.Context, nodes []membership.Node) readings {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	all := make(readings)
	for _, n := range nodes {
		for name, count := range n.Counts {
			all[name] = reading{Total: all[name].Total + count}
		}
	}
	d.measureFeeds(ctx, all, nodes)
	for _, lane := range d.lanes {
		for _, arrow := range lane.Arrows {
			switch {
			case arrow.Group != "":
				d.measureGroup(ctx, all, arrow.Name, arrow.Group, []string{d.cluster.Name(arrow.Topic)})
			case arrow.Topic != "":
				d.measureTopic(ctx, all, arrow.Name, arrow.Topic, nil)
			}
		}
	}
	return all
}

func (d diagram) measureFeeds(ctx context.Context, all readings, nodes []membership.Node) {
	d.measureGroup(ctx, all, "inputs", kafka.PartitionerGroup, membership.Inputs(nodes, d.cluster))
	var indexLag int64
	for _, n := range nodes {
		if n.Index != nil && !n.Silent {
			indexLag = max(indexLag, n.Index.Lag)
		}
	}
	d.measureTopic(ctx, all, kafka.Timelines, kafka.Timelines, &indexLag)
}

func (d diagram) measureGroup(ctx context.Context, all readings, name, group string, topics []string) {
	if total, lag, err := d.cluster.Progress(ctx, d.cluster.Name(group), topics); err == nil {
		all[name] = reading{Total: total, Lag: &lag}
	}
}

func (d diagram) measureTopic(ctx context.Context, all readings, name, topic string, lag *int64) {
	if ends, err := d.cluster.Ends(ctx, d.cluster.Name(topic)); err == nil {
		all[name] = reading{Total: ends.Sum(), Lag: lag}
	}
}
