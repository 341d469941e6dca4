package indexer

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// tend runs the work that keeps the log and the store in order, until the context ends. None of it is needed to
// answer a read, so each part outlasts its errors.
func (n *Node) tend(ctx context.Context) error {
	var running sync.WaitGroup
	for _, task := range []func(context.Context, *logWriter){n.writeOutbox, n.orderExpiries, n.rollSegments} {
		running.Go(func() {
			log := &logWriter{cluster: n.config.Kafka, topic: n.topic}
			defer log.close()
			task(ctx, log)
		})
	}
	running.Go(func() { n.migrate(ctx) })
	running.Wait()
	return nil
}

// outlast calls attempt until it succeeds or the context ends, and shows the trouble meanwhile.
// It fails only if the context ends, so a caller that looks at the context may drop the error.
func (n *Node) outlast(ctx context.Context, cause string, attempt func() error) error {
	err := kafka.Retry(ctx, func() error {
		err := attempt()
		if err != nil && ctx.Err() == nil {
			n.troubles.Raise(cause, err)
		}
		return err
	})
	if err == nil {
		n.troubles.Clear(cause)
	}
	return err
}

// A logWriter writes to the timelines topic. An index node never writes such records to its store directly: it
// learns of them from the log, as every other replica does.
type logWriter struct {
	cluster *kafka.Cluster
	topic   string
	// producer is nil until it is needed. One that has failed is replaced, since it may know an earlier topic.
	producer *kgo.Client
}

// writeTimeout is how long Kafka may take before a write counts as failed, and is shown as a trouble.
const writeTimeout = 30 * time.Second

func (w *logWriter) write(ctx context.Context, records []*kgo.Record) (err error) {
	if len(records) == 0 {
		return nil
	}
	if w.producer == nil {
		w.producer, err = w.cluster.Producer("indexer",
			kgo.DefaultProduceTopic(w.topic), kgo.RecordPartitioner(kgo.ManualPartitioner()))
		if err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	if err := w.producer.ProduceSync(ctx, records...).FirstErr(); err != nil {
		w.close()
		return fmt.Errorf("writes to %s fail (%w); check Kafka's health and this node's ACLs", w.topic, err)
	}
	return nil
}

func (w *logWriter) close() {
	if w.producer != nil {
		w.producer.Close()
		w.producer = nil
	}
}

// marker returns a change to a whole partition. It has no version, so each
// replaces the one before it when Kafka compacts.
func marker(partition int32, kind change.Kind, before int64) *kgo.Record {
	c := change.Change{Kind: kind, Before: before}
	return &kgo.Record{Partition: partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}
}
