package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/notify"
)

// A Mirror keeps a node's copy of a small compacted topic, of which it uses the first partition alone.
type Mirror struct {
	cluster  *Cluster
	topic    string
	apply    func(*kgo.Record)
	consumer *kgo.Client
	producer *kgo.Client
	position atomic.Int64
	moved    notify.Signal
}

// Mirror returns once apply has been called with each record that the topic
// holds now, tombstones included. [Mirror.Run] goes on from there.
func (c *Cluster) Mirror(ctx context.Context, short string, apply func(*kgo.Record)) (*Mirror, error) {
	return c.mirror(ctx, short, kgo.NewOffset().AtStart(), apply)
}

// Tail is [Cluster.Mirror] for a topic whose past is of no interest.
func (c *Cluster) Tail(ctx context.Context, short string, apply func(*kgo.Record)) (*Mirror, error) {
	ends, err := c.AwaitEnds(ctx, c.Name(short))
	if err != nil {
		return nil, err
	}
	return c.mirror(ctx, short, kgo.NewOffset().At(ends[0]), apply)
}

func (c *Cluster) mirror(ctx context.Context, short string, from kgo.Offset, apply func(*kgo.Record)) (_ *Mirror, err error) {
	m := &Mirror{cluster: c, topic: c.Name(short), apply: apply}
	m.position.Store(max(from.EpochOffset().Offset, 0))
	if m.producer, err = c.Producer(short, kgo.DefaultProduceTopic(m.topic), kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0)); err != nil {
		return nil, err
	}
	m.consumer, err = c.Consumer(short, kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{m.topic: {0: from}}))
	if err != nil {
		m.producer.Close()
		return nil, err
	}
	if err := m.catchUp(ctx); err != nil {
		m.Close()
		return nil, fmt.Errorf("read %s: %w", m.topic, err)
	}
	return m, nil
}

func (m *Mirror) catchUp(ctx context.Context) error {
	ends, err := m.cluster.AwaitEnds(ctx, m.topic)
	for err == nil && m.position.Load() < ends[0] {
		before := m.position.Load()
		brief, cancel := context.WithTimeout(ctx, stall)
		err = errors.Join(m.poll(brief), ctx.Err())
		cancel()
		if m.position.Load() == before {
			m.position.Store(m.cluster.SkipHole(ctx, m.topic, 0, before))
		}
	}
	return err
}

// Run applies new records until the context ends.
func (m *Mirror) Run(ctx context.Context) (err error) {
	for err == nil && ctx.Err() == nil {
		err = m.poll(ctx)
	}
	return err
}

func (m *Mirror) poll(ctx context.Context) error {
	fetches := m.consumer.PollFetches(ctx)
	for r := range fetches.RecordsAll() {
		if !IsMarker(r) {
			m.apply(r)
		}
		m.position.Store(r.Offset + 1)
	}
	m.moved.Announce()
	switch err := fetches.Err(); {
	case errors.Is(err, kerr.UnknownTopicID):
		return errDeleted(m.topic, err)
	case err != nil && ctx.Err() == nil:
		m.cluster.config.Log.Warn("fetch failed", "topic", m.topic, "err", err)
	}
	return nil
}

// Sync returns once this node's copy has all that the topic holds now. [Mirror.Run] must be running.
func (m *Mirror) Sync(ctx context.Context) error {
	ends, err := m.cluster.AwaitEnds(ctx, m.topic)
	if err != nil {
		return err
	}
	return m.moved.Await(ctx, func() bool { return m.position.Load() >= ends[0] })
}

// writeTimeout is how long Kafka may be away before a write to a mirror fails.
const writeTimeout = 15 * time.Second

// Write sets a key, or with nil removes it, and returns once this node's copy shows that.
func (m *Mirror) Write(ctx context.Context, key string, value []byte) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	r := &kgo.Record{Key: []byte(key), Value: value}
	if err := m.producer.ProduceSync(ctx, r).FirstErr(); err != nil {
		return fmt.Errorf("write to %s: %w", m.topic, err)
	}
	return m.moved.Await(ctx, func() bool { return m.position.Load() > r.Offset })
}

// Close releases the mirror's connections.
func (m *Mirror) Close() {
	m.consumer.Close()
	m.producer.Close()
}
