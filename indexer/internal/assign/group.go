package assign

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Config is what a member of a replica set needs.
type Config struct {
	Kafka *kafka.Cluster
	// Group is the consumer group's name without its prefix, and Node the member's.
	Group string
	Node  string
	// Grace is how long a node that has stopped keeps its place.
	Grace time.Duration
	// Holds returns the partitions that the node has data for.
	Holds func() entity.PartitionSet
	// Assigned is told of each new assignment.
	Assigned func(entity.PartitionSet)
	// Positions returns how far the node has come. Nothing resumes from them:
	// they are committed so that Kafka's own tools show the lag.
	Positions func() kafka.Offsets
	Log       *slog.Logger
}

// A Member is a node's place in its replica set. Leave may be called while Run is running.
type Member struct {
	config Config
	topic  string
	client *kgo.Client
	// left is set once the member has left the group, and so may commit no more.
	left atomic.Bool
}

// Join joins the group.
func Join(config Config) (*Member, error) {
	m := &Member{config: config, topic: config.Kafka.Name(kafka.Timelines)}
	client, err := config.Kafka.Assignee(config.Group, config.Node, m.topic,
		kgo.Balancers(balancer{topic: m.topic, holds: config.Holds}),
		kgo.SessionTimeout(config.Grace),
		kgo.RebalanceTimeout(config.Grace),
		// A rebalance revokes everything first. That is ignored, so the node goes on until it hears what comes next.
		kgo.OnPartitionsAssigned(m.onAssigned),
	)
	if err != nil {
		return nil, err
	}
	m.client = client
	return m, nil
}

func (m *Member) onAssigned(_ context.Context, _ *kgo.Client, assigned map[string][]int32) {
	var partitions entity.PartitionSet
	for _, partition := range assigned[m.topic] {
		partitions.Add(partition)
	}
	m.config.Assigned(partitions)
}

const commitEvery = 5 * time.Second

// Run stays in the group until the context ends. The node's place is then kept for the grace period.
func (m *Member) Run(ctx context.Context) error {
	defer m.client.Close()
	for ctx.Err() == nil {
		err := m.awaitError(ctx)
		switch {
		case errors.Is(err, kerr.FencedInstanceID):
			return kafka.ErrFenced(m.config.Kafka.Name(m.config.Group), m.config.Node)
		case errors.Is(err, kerr.InvalidSessionTimeout):
			return fmt.Errorf("--grace %v is outside what Kafka allows for a session: %w", m.config.Grace, err)
		case errors.Is(err, context.DeadlineExceeded):
			m.commit(ctx)
		case err != nil && ctx.Err() == nil:
			m.config.Log.Warn("trouble in the replica set's consumer group", "err", err)
		}
	}
	return nil
}

// awaitError polls until the next commit is due. The client fetches no records, so a poll brings only errors.
func (m *Member) awaitError(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, commitEvery)
	defer cancel()
	return m.client.PollFetches(ctx).Err()
}

func (m *Member) commit(ctx context.Context) {
	if !m.left.Load() {
		_ = kafka.Commit(ctx, m.client, m.topic, m.config.Positions()) // The next commit makes up for one that fails.
	}
}

// Leave gives the node's partitions to the others now.
func (m *Member) Leave(ctx context.Context) error {
	m.left.Store(true)
	return m.config.Kafka.Leave(ctx, m.client, m.config.Kafka.Name(m.config.Group), m.config.Node)
}
