package keyed

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Writer writes to one keyed topic. Its fields never change, and any goroutine may use it.
type Writer struct {
	// Partitions is how many the topic has. An operator must not add any, since keys would move.
	Partitions int
	TopicID    [16]byte

	topic    string
	maxBytes int
	client   *kgo.Client
}

// NewWriter takes a topic's name without the prefix. The caller closes the writer.
func NewWriter(ctx context.Context, cluster *kafka.Cluster, short string) (*Writer, error) {
	topic := cluster.Name(short)
	ends, err := cluster.AwaitEnds(ctx, topic)
	if err != nil {
		return nil, err
	}
	id, err := cluster.TopicID(ctx, topic)
	if err != nil {
		return nil, err
	}
	client, err := cluster.Producer(short, kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
	if err != nil {
		return nil, err
	}
	return &Writer{
		Partitions: len(ends),
		TopicID:    id,
		topic:      topic,
		maxBytes:   cluster.MaxRecordBytes(topic),
		client:     client,
	}, nil
}

// Topic returns the topic's full name.
func (w *Writer) Topic() string { return w.topic }

// NewBatch returns an empty batch.
func (w *Writer) NewBatch() *Batch { return NewBatch(w.topic, w.Partitions).Within(w.maxBytes) }

// Write returns once Kafka has a batch, whose records then have their offsets. If it fails, it may be called again.
func (w *Writer) Write(ctx context.Context, b *Batch) error {
	// A record that landed behind one that has failed would raise a mark past it, so the first failure ends the rest.
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var pending sync.WaitGroup
	var failed atomic.Bool
	for _, r := range b.Records() {
		r.Context = ctx
		pending.Add(1)
		w.client.Produce(ctx, r, func(_ *kgo.Record, err error) {
			if err != nil {
				failed.Store(true)
				fail(err)
			}
			pending.Done()
		})
		if failed.Load() {
			break
		}
	}
	pending.Wait()
	if failed.Load() {
		return fmt.Errorf("write to %s: %w", w.topic, context.Cause(ctx))
	}
	return nil
}

// Close releases the writer's connections.
func (w *Writer) Close() { w.client.Close() }
