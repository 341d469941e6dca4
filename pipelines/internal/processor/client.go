package processor

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Client is all that a [Task] asks of Kafka. It is bound to the task's group and partition, and decides nothing.
type Client interface {
	// Committed returns the group's commit in a topic.
	Committed(ctx context.Context, topic string) (kafka.Resumption, error)
	// Check returns nil if a bookmark still fits a topic.
	Check(ctx context.Context, topic string, bookmark kafka.Bookmark) (*kafka.Loss, error)
	// Bounds returns the offsets at which a topic starts and ends.
	Bounds(ctx context.Context, topic string) (start, end int64, err error)
	// Read visits a topic's records from one offset up to another.
	Read(ctx context.Context, topic string, from, to int64, visit func(*kgo.Record) error) error
	// Follow opens a topic at a bookmark.
	Follow(topic string, from kafka.Bookmark) (Follower, error)
	// Produce returns once Kafka has the records, each in the partition that it names, and has set their offsets.
	Produce(ctx context.Context, records []*kgo.Record) error
	// Trim deletes a topic's records before an offset.
	Trim(ctx context.Context, topic string, before int64) error
	// ReportLoss tells the operator of records that Kafka has lost.
	ReportLoss(*kafka.Loss)
}

// A Follower reads one partition as [kafka.Follower] does.
type Follower interface {
	Poll(ctx context.Context, wait time.Duration) ([]*kgo.Record, error)
	Bookmark() kafka.Bookmark
	Close()
}

// A kafkaClient is the [Client] of a real cluster. The tasks of a runner share the producer.
type kafkaClient struct {
	cluster   *kafka.Cluster
	producer  *kgo.Client
	group     string // Without the prefix.
	partition int32
}

func newProducer(cluster *kafka.Cluster, group string) (*kgo.Client, error) {
	return cluster.Producer(group, kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
}

func (c *kafkaClient) Committed(ctx context.Context, topic string) (kafka.Resumption, error) {
	return c.cluster.Resumption(ctx, c.cluster.Name(c.group), topic, c.partition)
}

func (c *kafkaClient) Check(ctx context.Context, topic string, bookmark kafka.Bookmark) (*kafka.Loss, error) {
	return c.cluster.Check(ctx, topic, c.partition, bookmark)
}

func (c *kafkaClient) Bounds(ctx context.Context, topic string) (start, end int64, err error) {
	starts, ends, err := c.cluster.Bounds(ctx, topic)
	return starts[c.partition], ends[c.partition], err
}

func (c *kafkaClient) Read(ctx context.Context, topic string, from, to int64, visit func(*kgo.Record) error) error {
	return c.cluster.Read(ctx, topic, kafka.Offsets{c.partition: from}, kafka.Offsets{c.partition: to}, visit)
}

func (c *kafkaClient) Follow(topic string, from kafka.Bookmark) (Follower, error) {
	follower, err := c.cluster.Follow(c.group, topic, c.partition, from)
	if err != nil {
		return nil, err
	}
	return follower, nil
}

// Produce fails only if the context ends. It writes again only the records that Kafka has not taken.
func (c *kafkaClient) Produce(ctx context.Context, records []*kgo.Record) error {
	cause := kafka.Cause("writes", c.group)
	return c.cluster.RetryReportingStalls(ctx, cause, "writing to "+records[0].Topic, func() error {
		results := c.producer.ProduceSync(ctx, records...)
		err := results.FirstErr()
		if err != nil {
			records = failedOf(records, results)
		}
		return err
	})
}

// failedOf returns the records that were not written, in their own order. The results come in any order.
func failedOf(records []*kgo.Record, results kgo.ProduceResults) []*kgo.Record {
	written := make(map[*kgo.Record]bool)
	for _, result := range results {
		written[result.Record] = result.Err == nil
	}
	return slices.DeleteFunc(slices.Clone(records), func(r *kgo.Record) bool { return written[r] })
}

func (c *kafkaClient) Trim(ctx context.Context, topic string, before int64) error {
	return c.cluster.Trim(ctx, topic, c.partition, before)
}

func (c *kafkaClient) ReportLoss(loss *kafka.Loss) { c.cluster.ReportLoss(c.group, loss) }
