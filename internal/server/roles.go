package server

import (
	"context"
)

// The roles that make feeds, and the embedded broker. Each pipeline names its own.
const (
	roleKafka       = "kafka"
	rolePartitioner = "partitioner"
	roleIndexer     = "indexer"
	roleBroker      = "broker"
)

// A role is what --roles can name.
type role struct {
	name string
	// stateWeight is the role's claim on the memory for state, beside those of the node's other roles.
	stateWeight int64
}

func (s *Settings) allRoles() []role {
	roles := []role{
		{name: roleKafka},
		{name: rolePartitioner},
		{name: roleIndexer, stateWeight: cacheWeight},
		{name: roleBroker},
	}
	for _, p := range s.pipelines {
		roles = append(roles, p.roles...)
	}
	return roles
}

func (s *Settings) roleNames() (names []string) {
	for _, r := range s.allRoles() {
		names = append(names, r.name)
	}
	return names
}

// everyNode stands in for the role of a step that all nodes take.
const everyNode = ""

// startRoles takes the steps in order, since each uses what those before it have put into the node.
func (n *node) startRoles(ctx context.Context) error {
	steps := []struct {
		role  string
		start func(context.Context) error
	}{
		{roleKafka, n.startEmbeddedBroker},
		{everyNode, n.connectToKafka},
		{everyNode, n.joinRoster},
		{everyNode, n.openCatalog},
		{everyNode, n.startTracker},
		{everyNode, n.startFormatLevel},
		{everyNode, n.startSchemaRegistry},
		{rolePartitioner, n.startPartitioner},
		{roleIndexer, n.startIndexer},
		{everyNode, n.startRouting},
		{roleBroker, n.startBroker},
		{everyNode, n.startPipelines},
		{everyNode, n.startAdmin},
		{everyNode, n.startMonitor},
	}
	for _, step := range steps {
		if step.role != everyNode && !n.settings.has(step.role) {
			continue
		}
		if err := step.start(ctx); err != nil {
			return err
		}
	}
	return nil
}
