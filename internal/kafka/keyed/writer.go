package keyed

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Writer writes to one keyed topic.
type Writer struct {
	topic    string
	maxBytes int
	client   *kgo.Client
	// Partitions must not change once the topic is in use.
	Partitions int
	TopicID    [16]byte
}

// NewWriter returns a writer, which the caller closes.
func NewWriter(ctx context.Context, cluster *kafka.Cluster, short string) (*Writer, error) {
	w := &Writer{topic: cluster.Name(short)}
	w.maxBytes = cluster.MaxRecordBytes(w.topic)
	ends, err := cluster.AwaitEnds(ctx, w.topic)
	w.Partitions = len(ends)
	if err == nil {
		w.TopicID, err = cluster.TopicID(ctx, w.topic)
	}
	if err == nil {
		w.client, err = cluster.Producer(short, kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
	}
	return w, err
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
