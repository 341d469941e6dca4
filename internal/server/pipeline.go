package server

import (
	"context"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/api/console"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A pipeline is all that the rest of Tideline must know about one of the packages under pipelines/. From it come the
// choices of --roles, the flags, the share of --memory, the topics that are created and watched, who may call its
// routes, the metrics of its lag, and its lane in the console.
type pipeline struct {
	roles []role
	// input is the topic that producers write to. The consumer group that reads it has the same name.
	input  string
	topics []kafka.Topic
	routes auth.Rules
	lane   console.Lane

	addFlags func(*pflag.FlagSet)
	// check refuses wrong values of those flags.
	check func() error
	// start is called on every node, also on one with none of the roles. Such a node answers the pipeline's routes
	// too, by asking one that has the role.
	start func(context.Context, *node) error
}

// newPipelines is the one list of pipelines. They start in this order.
func newPipelines() []pipeline {
	presence := new(presencePipeline)
	events := &eventsPipeline{presence: presence}
	latency := new(latencyPipeline)
	return []pipeline{events.describe(), presence.describe(), latency.describe()}
}

func (n *node) startPipelines(ctx context.Context) error {
	for _, p := range n.settings.pipelines {
		if err := p.start(ctx, n); err != nil {
			return err
		}
	}
	return nil
}
