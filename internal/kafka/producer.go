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
	hook := &failureHook{log: c.config.Log.With("client", role), purged: make(map[string]time.Time)}
	return c.newClient(role, append([]kgo.Opt{
		kgo.ProducerBatchCompression(kgo.SnappyCompression()),
		kgo.ProducerBatchMaxBytesFn(func(topic string) int32 { return int32(c.batchBytes(topic)) }),
		// A caller that gives up must get its goroutine back, and a repeat harms nothing here.
		kgo.AllowIdempotentProduceCancellation(),
		kgo.MaxBufferedRecords(1 << 17),
		kgo.MaxBufferedBytes(32 << 20),
		kgo.UnknownTopicRetries(30),
		kgo.WithHooks(hook),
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

// A failureHook sees each record that a producer gives up on, including those that nobody waits for.
type failureHook struct {
	log    *slog.Logger
	client *kgo.Client

	// mu guards the fields below, since the client calls the hook from several goroutines.
	mu     sync.Mutex
	failed int // Since the last warning.
	warned time.Time
	purged map[string]time.Time // By topic.
}

var (
	_ kgo.HookNewClient               = (*failureHook)(nil)
	_ kgo.HookProduceRecordUnbuffered = (*failureHook)(nil)
)

func (h *failureHook) OnNewClient(client *kgo.Client) { h.client = client }

func (h *failureHook) OnProduceRecordUnbuffered(r *kgo.Record, err error) {
	if err == nil || errors.Is(err, context.Canceled) || errors.Is(err, kgo.ErrClientClosed) {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failed++
	if time.Since(h.warned) >= warnEvery {
		h.log.Warn("records were not written to Kafka", "topic", r.Topic, "count", h.failed, "err", err)
		h.failed = 0
		h.warned = time.Now()
	}
	// The client holds on to a deleted topic's id, and fails every write, until it is told to forget the topic.
	if errors.Is(err, kerr.UnknownTopicID) && time.Since(h.purged[r.Topic]) >= purgeEvery {
		h.purged[r.Topic] = time.Now()
		go h.client.PurgeTopicsFromProducing(r.Topic) // It waits for the client, which is waiting for this hook.
	}
}
