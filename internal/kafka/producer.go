package kafka

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Producer returns an idempotent producer. It retries for as long as the
// record's context lasts, and sets no delivery timeout: that one counts from
// the record's timestamp, which need not be recent.
//
// Its batches fit each topic's max.message.bytes. If a topic is created anew, the writes that
// find that out fail, and later ones go to the new topic.
func (c *Cluster) Producer(role string, options ...kgo.Opt) (*kgo.Client, error) {
	watch := &failureWatch{log: c.config.Log.With("client", role), purged: make(map[string]time.Time)}
	return c.newClient(role, append([]kgo.Opt{
		kgo.ProducerBatchCompression(kgo.SnappyCompression()),
		kgo.ProducerBatchMaxBytesFn(func(topic string) int32 { return int32(c.batchBytes(topic)) }),
		// A caller that gives up must get its goroutine back, and a repeat harms nothing here.
		kgo.AllowIdempotentProduceCancellation(),
		kgo.MaxBufferedRecords(1 << 17),
		kgo.MaxBufferedBytes(32 << 20),
		kgo.UnknownTopicRetries(30),
		kgo.WithHooks(watch),
	}, options...)...)
}

// FlushAndClose gives Kafka a moment to take what a producer still has.
func FlushAndClose(producer *kgo.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = producer.Flush(ctx) // What is left fails when it closes.
	producer.Close()
}

const (
	// warnEvery is how often a producer logs that its records fail.
	warnEvery = time.Minute
	// purgeEvery lets all the records that were meant for a deleted topic fail before it is purged again.
	purgeEvery = 2 * time.Second
)

// A failureWatch sees each record that a producer gives up on, including those that nobody waits for.
type failureWatch struct {
	log    *slog.Logger
	client *kgo.Client

	mu     sync.Mutex
	failed int // Since the last warning.
	warned time.Time
	purged map[string]time.Time // By topic.
}

var (
	_ kgo.HookNewClient               = (*failureWatch)(nil)
	_ kgo.HookProduceRecordUnbuffered = (*failureWatch)(nil)
)

func (w *failureWatch) OnNewClient(client *kgo.Client) { w.client = client }

func (w *failureWatch) OnProduceRecordUnbuffered(r *kgo.Record, err error) {
	if err == nil || errors.Is(err, context.Canceled) || errors.Is(err, kgo.ErrClientClosed) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failed++
	if time.Since(w.warned) >= warnEvery {
		w.log.Warn("records were not written to Kafka", "topic", r.Topic, "count", w.failed, "err", err)
		w.failed = 0
		w.warned = time.Now()
	}
	// The client holds on to a deleted topic's id, and fails every write, until it is told to forget the topic.
	if errors.Is(err, kerr.UnknownTopicID) && time.Since(w.purged[r.Topic]) >= purgeEvery {
		w.purged[r.Topic] = time.Now()
		go w.client.PurgeTopicsFromProducing(r.Topic) // It waits for the client, which is waiting for this hook.
	}
}
