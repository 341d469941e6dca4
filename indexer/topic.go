package indexer

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A timelinesTopic is the log that the node applies. Any goroutine may use it.
type timelinesTopic struct {
	cluster *kafka.Cluster
	name    string

	// id tells the topic that is being applied from another of the same name. The loader sets it before the node runs.
	id atomic.Pointer[[16]byte]
	// replaced is set by the log watch when Kafka tells of another id, and cleared by the reconciler.
	replaced atomic.Bool
}

// checkTimeout is how long Kafka gets for one comparison of partitions with the log.
const checkTimeout = 30 * time.Second

// check is a [history.Check] that fails if Kafka is away.
func (t *timelinesTopic) check(ctx context.Context, positions storedPositions) (*history.Report, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	return history.Against(t.cluster, t.name)(ctx, positions)
}

// checkWithRetries is a [history.Check] that waits for Kafka. It fails only if the context ends.
func (t *timelinesTopic) checkWithRetries(ctx context.Context, positions storedPositions) (*history.Report, error) {
	var report *history.Report
	err := retryReportingErrors(ctx, t.cluster.Troubles(), troubleLog, func() (err error) {
		report, err = t.check(ctx, positions)
		if err != nil {
			return fmt.Errorf("the index waits for Kafka (%w); check its health and this node's ACLs", err)
		}
		return nil
	})
	return report, err
}

// newWriter returns a writer, which the caller closes.
func (t *timelinesTopic) newWriter() *topicWriter {
	return &topicWriter{cluster: t.cluster, topic: t.name}
}

// A topicWriter writes to the timelines topic, for one goroutine. A node never puts what it writes there into its store
// directly. It learns of it from the log, as every other replica does.
type topicWriter struct {
	cluster *kafka.Cluster
	topic   string
	// producer is nil until it is needed. One that has failed is replaced, since it may know an earlier topic.
	producer *kgo.Client
}

// writeTimeout is how long Kafka may take before a write counts as failed.
const writeTimeout = 30 * time.Second

// write returns once Kafka has all the records, each in the partition that it names.
func (w *topicWriter) write(ctx context.Context, records []*kgo.Record) (err error) {
	if len(records) == 0 {
		return nil
	}
	if w.producer == nil {
		w.producer, err = w.cluster.Producer("indexer",
			kgo.DefaultProduceTopic(w.topic),
			kgo.RecordPartitioner(kgo.ManualPartitioner()),
		)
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

func (w *topicWriter) close() {
	if w.producer != nil {
		w.producer.Close()
		w.producer = nil
	}
}

// marker returns a change to a whole partition. It has no version, so each replaces the last of its kind when Kafka
// compacts.
func marker(partition int32, kind change.Kind, before int64) *kgo.Record {
	c := change.Change{Kind: kind, Before: before}
	return &kgo.Record{Partition: partition, Key: c.AppendKey(nil), Value: c.AppendValue(nil)}
}
