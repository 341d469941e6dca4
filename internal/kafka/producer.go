package kafka

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Producer returns an idempotent producer. It retries for as long as the
// record's context lasts, and sets no delivery timeout: that one counts from
// the record's timestamp, which need not be recent.
func (c *Cluster) Producer(role string, options ...kgo.Opt) (*kgo.Client, error) {
	return c.newClient(role, append([]kgo.Opt{
		kgo.ProducerBatchCompression(kgo.SnappyCompression()),
		// A caller that gives up must get its goroutine back, and a repeat harms nothing here.
		kgo.AllowIdempotentProduceCancellation(),
		kgo.MaxBufferedRecords(1 << 17),
		kgo.MaxBufferedBytes(32 << 20),
		kgo.UnknownTopicRetries(30),
	}, options...)...)
}

// FlushAndClose gives Kafka a moment to take what a producer still has.
func FlushAndClose(producer *kgo.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = producer.Flush(ctx) // What is left fails when it closes.
	producer.Close()
}
