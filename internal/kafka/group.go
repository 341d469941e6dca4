package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// SessionTimeout is how long the partitions of a member that died stay unread.
	SessionTimeout = 10 * time.Second
	// stopTimeout bounds each step of stopping that needs Kafka, which may be away.
	stopTimeout = 3 * time.Second
)

// A Group is this process's membership of a consumer group that handles each
// record at least once.
type Group struct {
	cluster        *Cluster
	name, instance string
	client         *kgo.Client
	log            *slog.Logger
	lost           *prometheus.CounterVec
	lag            *prometheus.GaugeVec
	registerer     prometheus.Registerer
	// due holds a token while there is something to commit.
	due        chan struct{}
	committing sync.WaitGroup

	mu sync.Mutex
	// next is where each partition we own is to go on, if it has been read before.
	next map[place]int64
}

type place struct {
	topic     string
	partition int32
}

// Join joins a consumer group as the static member instance. A new group
// starts at the beginning of its topics, which may be given as patterns.
func (c *Cluster) Join(group, instance string, topics []string, metrics prometheus.Registerer) (*Group, error) {
	metrics = prometheus.WrapRegistererWith(prometheus.Labels{"group": group}, metrics)
	factory := promauto.With(metrics)
	g := &Group{
		cluster: c, name: c.Name(group), instance: instance,
		log:  c.config.Log.With("group", c.Name(group)),
		next: make(map[place]int64), due: make(chan struct{}, 1), registerer: metrics,
		lost: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_consumer_lost_offsets_total",
			Help: "Offsets that Kafka deleted or truncated before the group had read them.",
		}, []string{"topic"}),
		lag: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "tideline_consumer_lag",
			Help: "Offsets of a partition that this member had yet to read, as of its last fetch.",
		}, []string{"topic", "partition"}),
	}
	var err error
	g.client, err = c.Consumer(group, append(consumeMatching(topics),
		kgo.ConsumerGroup(g.name), kgo.InstanceID(instance),
		kgo.SessionTimeout(SessionTimeout), kgo.RebalanceTimeout(SessionTimeout), kgo.HeartbeatInterval(time.Second),
		// To read again is harmless, and to skip is not. What is gone is reported by account.
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		// A commit made after a rebalance could turn the new owner's back.
		kgo.BlockRebalanceOnPoll(),
		kgo.AutoCommitMarks(), kgo.AutoCommitInterval(time.Second),
		kgo.AdjustFetchOffsetsFn(g.resume),
		kgo.OnPartitionsRevoked(func(ctx context.Context, _ *kgo.Client, partitions map[string][]int32) {
			g.commit(ctx)
			g.forget(partitions)
		}),
		kgo.OnPartitionsLost(func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) { g.forget(partitions) }),
	)...)
	if err == nil {
		g.committing.Go(g.keepCommitting)
	}
	return g, err
}

// keepCommitting commits soon after each poll, for those who wait on it, but holds up no poll.
func (g *Group) keepCommitting() {
	for range g.due {
		g.commit(context.Background())
		time.Sleep(10 * time.Millisecond)
	}
}

// Process polls up to most records, and commits them if handle succeeds.
func (g *Group) Process(ctx context.Context, most int, handle func(context.Context, kgo.Fetches) error) error {
	fetches := g.client.PollRecords(ctx, most)
	defer g.client.AllowRebalance()
	// A poll can hold records and errors together, and neither cancels the other.
	var fatal error
	fetches.EachError(func(topic string, partition int32, err error) {
		fatal = errors.Join(fatal, g.report(topic, partition, err))
	})
	if fetches.NumRecords() == 0 {
		return fatal
	}
	if err := handle(ctx, fetches); err != nil {
		return err
	}
	fetches.EachPartition(g.account)
	select {
	case g.due <- struct{}{}:
	default:
	}
	return fatal
}

// report logs a fetch error, and returns it if waiting won't cure it.
func (g *Group) report(topic string, partition int32, err error) error {
	var loss *kgo.ErrDataLoss
	var tooLarge *kgo.ErrDecompressTooLarge
	switch {
	case errors.Is(err, context.Canceled):
	case errors.Is(err, kerr.FencedInstanceID):
		return ErrFenced(g.name, g.instance)
	case errors.As(err, &loss):
		g.reportLoss(topic, partition, loss.ResetTo, loss.ConsumedTo)
	case errors.As(err, &tooLarge):
		g.reportLoss(topic, partition, tooLarge.Offset, tooLarge.NextOffset)
		g.client.SetOffsets(map[string]map[int32]kgo.EpochOffset{topic: {partition: {Epoch: tooLarge.Epoch, Offset: tooLarge.NextOffset}}})
	case errors.Is(err, kerr.UnknownTopicID):
		return errDeleted(topic, err)
	default:
		g.log.Warn("fetch failed", "topic", topic, "partition", partition, "err", err)
	}
	return nil
}

func (g *Group) reportLoss(topic string, partition int32, from, to int64) {
	g.log.Error("records are gone from Kafka or can't be read; produce them again",
		"topic", topic, "partition", partition, "from", from, "to", to)
	g.lost.WithLabelValues(topic).Add(float64(max(to-from, 0)))
}

// account marks a partition's records as handled.
func (g *Group) account(p kgo.FetchTopicPartition) {
	if len(p.Records) == 0 {
		return
	}
	first, last := p.Records[0], p.Records[len(p.Records)-1]
	g.client.MarkCommitRecords(last)
	g.lag.WithLabelValues(p.Topic, fmt.Sprint(p.Partition)).Set(float64(max(p.HighWatermark-last.Offset-1, 0)))

	g.mu.Lock()
	defer g.mu.Unlock()
	at := place{p.Topic, p.Partition}
	if next, ok := g.next[at]; ok && next < min(first.Offset, p.LogStartOffset) {
		g.reportLoss(p.Topic, p.Partition, next, min(first.Offset, p.LogStartOffset))
	}
	g.next[at] = last.Offset + 1
}

// commit need not succeed: what is marked is committed again every second.
func (g *Group) commit(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if err := g.client.CommitMarkedOffsets(ctx); err != nil {
		g.log.Debug("commit failed", "err", err)
	}
}

func (g *Group) resume(_ context.Context, offsets map[string]map[int32]kgo.Offset) (map[string]map[int32]kgo.Offset, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for topic, partitions := range offsets {
		for partition, offset := range partitions {
			if at := offset.EpochOffset().Offset; at >= 0 {
				g.next[place{topic, partition}] = at
			}
		}
	}
	return offsets, nil
}

func (g *Group) forget(partitions map[string][]int32) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for topic, list := range partitions {
		for _, partition := range list {
			delete(g.next, place{topic, partition})
			g.lag.DeleteLabelValues(topic, fmt.Sprint(partition))
		}
	}
}

// Leave hands this member's partitions to the others.
func (g *Group) Leave() {
	close(g.due)
	g.committing.Wait()
	g.cluster.LeaveAndClose(g.client, g.name, g.instance)
	g.registerer.Unregister(g.lost)
	g.registerer.Unregister(g.lag)
}
