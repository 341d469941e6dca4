package kafka

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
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
	// pollTimeout is how long a member that gets no records goes without looking after its partitions.
	pollTimeout = time.Second
	// calmAfter is how long after its last failure a member's trouble is over.
	// The client waits up to 5 s before it tries again to join.
	calmAfter = 7 * time.Second
)

// A Membership says which consumer group to join, and for what.
type Membership struct {
	// Group has no prefix. Instance is this process's lasting name in it.
	Group, Instance string
	// Topics may be patterns. A new group starts at their beginning.
	Topics []string
	// Output is the topic that the group writes, if any. If that has had records, the group is not a new one.
	Output string
	// Idempotent says that a record does no harm however long ago it was first
	// handled. Where Kafka can't tell how much of a log it has lost, all of it is then read again.
	Idempotent bool
	Metrics    prometheus.Registerer
}

// A Group is this process's membership of a consumer group that handles each
// record at least once. It outlasts every error but one: that another process has taken its name.
type Group struct {
	cluster    *Cluster
	membership Membership
	name       string
	client     *kgo.Client
	log        *slog.Logger
	lag        *prometheus.GaugeVec
	registerer prometheus.Registerer
	reconnects reconnections

	// These belong to the goroutine that calls Process.
	backoff   Backoff
	failed    time.Time            // When something last went wrong, or zero once that is over.
	nextSweep time.Time            // When all doubted bookmarks are checked next.
	lastHeard map[string]time.Time // By topic.

	// due holds a token while there is something to commit.
	due        chan struct{}
	committing sync.WaitGroup
	// commitMu is held for the whole of a commit, and to give up a partition.
	// A commit that landed after that could turn the new owner's back.
	commitMu sync.Mutex
	// commitsFailing is when commits began to fail, or zero. commitMu guards it.
	commitsFailing time.Time

	mu        sync.Mutex
	positions map[place]*position // Of the partitions that this member owns.
	// fetched has the metadata of the commits that the client has just fetched.
	fetched map[place]string
	// assigned is set when partitions have been added since the last poll.
	assigned bool
	// stale is a topic that a commit has found to be deleted. Before Kafka 3.1 no fetch finds that out.
	stale string
}

// Join joins a consumer group as a static member.
func (c *Cluster) Join(m Membership) (*Group, error) {
	metrics := prometheus.WrapRegistererWith(prometheus.Labels{"group": m.Group}, m.Metrics)
	g := &Group{
		cluster:    c,
		membership: m,
		name:       c.Name(m.Group),
		log:        c.config.Log.With("group", c.Name(m.Group)),
		registerer: metrics,
		lastHeard:  make(map[string]time.Time),
		due:        make(chan struct{}, 1),
		positions:  make(map[place]*position),
		lag: promauto.With(metrics).NewGaugeVec(prometheus.GaugeOpts{
			Name: "tideline_consumer_lag",
			Help: "Offsets of a partition that this member had yet to read, as of its last fetch.",
		}, []string{"topic", "partition"}),
	}
	var err error
	g.client, err = c.Consumer(m.Group, append(consumeMatching(m.Topics),
		kgo.ConsumerGroup(g.name), kgo.InstanceID(m.Instance),
		kgo.SessionTimeout(SessionTimeout), kgo.RebalanceTimeout(SessionTimeout), kgo.HeartbeatInterval(time.Second),
		// The client would move an offset that is not in the log without a word. We report it, and choose where to.
		kgo.ConsumeStartOffset(kgo.NewOffset().AtStart()), kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.WithHooks(&g.reconnects),
		kgo.BlockRebalanceOnPoll(),
		// The client's own commits carry no bookmark, and never go back.
		kgo.DisableAutoCommit(),
		kgo.OnOffsetsFetched(g.noteMetadata),
		kgo.AdjustFetchOffsetsFn(g.resume),
		kgo.OnPartitionsRevoked(func(ctx context.Context, client *kgo.Client, partitions map[string][]int32) {
			g.commitMu.Lock()
			defer g.commitMu.Unlock()
			g.commit(ctx, client)
			g.forget(partitions)
		}),
		kgo.OnPartitionsLost(func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
			g.commitMu.Lock()
			defer g.commitMu.Unlock()
			g.forget(partitions)
		}),
	)...)
	if err == nil {
		g.committing.Go(g.keepCommitting)
	}
	return g, err
}

// A Handler does a group's work on the records of one poll.
type Handler func(context.Context, kgo.Fetches) error

// Process polls up to most records, and commits them if handle succeeds. If
// anything fails, it raises a trouble and pauses, and a later call gets the same records.
func (g *Group) Process(ctx context.Context, most int, handle Handler) error {
	outcome := g.poll(ctx, most, handle)
	select {
	case g.due <- struct{}{}:
	default:
	}
	g.mu.Lock()
	if g.stale != "" && !slices.Contains(outcome.deleted, g.stale) {
		outcome.deleted = append(outcome.deleted, g.stale)
	}
	g.mu.Unlock()
	for _, topic := range outcome.deleted {
		g.dropDeleted(topic)
	}
	switch {
	case outcome.fenced:
		return ErrFenced(g.name, g.membership.Instance)
	case ctx.Err() != nil:
	case outcome.failure != nil:
		g.cluster.Troubles().Raise(g.cause(), errFailing(g.work(), outcome.failure))
		g.failed = time.Now()
		// One topic that can't be read must not slow the others.
		if outcome.handled {
			g.backoff = Backoff{}
		} else {
			g.pause(ctx)
		}
	case !g.failed.IsZero() && time.Since(g.failed) > calmAfter:
		g.cluster.Troubles().Clear(g.cause())
		g.failed = time.Time{}
		g.backoff = Backoff{}
	}
	return nil
}

func (g *Group) cause() string { return Cause("stalled", g.membership.Group) }

func (g *Group) work() string { return "the work of the consumer group " + g.name }

// Cause names a trouble of one consumer group.
func Cause(kind, group string) string {
	return kind + "_" + strings.NewReplacer(".", "_", "-", "_").Replace(group)
}

func (g *Group) pause(ctx context.Context) {
	if g.backoff.Max == 0 {
		g.backoff = Backoff{Max: time.Second, next: 50 * time.Millisecond}
	}
	_ = g.backoff.Wait(ctx) // The caller looks at the context.
}

// An outcome is what came of one poll.
type outcome struct {
	handled bool // It had records, and they are done with.
	failure error
	fenced  bool
	deleted []string // Topics.
}

// poll does the part of Process during which no partition can be taken away.
func (g *Group) poll(ctx context.Context, most int, handle Handler) outcome {
	brief, cancel := context.WithTimeout(ctx, pollTimeout)
	fetches := g.client.PollRecords(brief, most)
	cancel()
	defer g.client.AllowRebalance()

	// A poll can hold records and errors together, and neither cancels the other.
	var result outcome
	seeks := make(map[place]bool)
	fetches.EachError(func(topic string, partition int32, err error) {
		g.noteError(place{topic, partition}, err, seeks, &result)
	})
	if ctx.Err() != nil || result.fenced {
		return result
	}
	if err := g.checkBookmarks(ctx, fetches, seeks); err != nil {
		result.failure = err
	}
	dropRecords(fetches, seeks)
	if fetches.NumRecords() > 0 {
		stuck, err := g.cluster.raiseIfStuck(g.cause(), g.work(), func() error { return handle(ctx, fetches) })
		if stuck {
			g.failed = time.Now()
		}
		if err == nil {
			result.handled = true
			fetches.EachPartition(g.advance)
		} else {
			result.failure = err
			eachWithRecords(fetches, func(at place) { seeks[at] = true })
		}
	}
	g.seek(seeks)
	return result
}

func eachWithRecords(fetches kgo.Fetches, visit func(place)) {
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if len(p.Records) > 0 {
			visit(place{p.Topic, p.Partition})
		}
	})
}

// noteError acts on an error of a poll. It adds to seeks the partitions that must be fetched from their bookmarks.
func (g *Group) noteError(at place, err error, seeks map[place]bool, result *outcome) {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := g.positions[at]
	_, truncated := errors.AsType[*kgo.ErrDataLoss](err)
	tooLarge, isTooLarge := errors.AsType[*kgo.ErrDecompressTooLarge](err)
	switch {
	case isTimeout(err):
	case errors.Is(err, kerr.FencedInstanceID):
		result.fenced = true
	case errors.Is(err, kerr.UnknownTopicID) && at.topic != "":
		if !slices.Contains(result.deleted, at.topic) {
			result.deleted = append(result.deleted, at.topic)
		}
	case p != nil && (truncated || errors.Is(err, kerr.OffsetOutOfRange)):
		p.refused = p.refused || refusesBookmark(err, p.Bookmark)
		p.doubts = max(p.doubts, 1)
		seeks[at] = true
	case p != nil && isTooLarge:
		g.cluster.ReportLoss(g.membership.Group,
			&Loss{Topic: at.topic, Partition: at.partition, From: tooLarge.Offset, To: tooLarge.NextOffset})
		p.moveTo(BookmarkAt(tooLarge.NextOffset))
		seeks[at] = true
	case at.topic == "":
		result.failure = err
	default:
		result.failure = fmt.Errorf("read %s/%d: %w", at.topic, at.partition, err)
	}
}

// dropRecords takes out of a poll the records that will be fetched again.
func dropRecords(fetches kgo.Fetches, seeks map[place]bool) {
	for _, fetch := range fetches {
		for _, t := range fetch.Topics {
			for i, p := range t.Partitions {
				if seeks[place{t.Topic, p.Partition}] {
					t.Partitions[i].Records = nil
				}
			}
		}
	}
}

// seek makes the client fetch some partitions from their bookmarks.
func (g *Group) seek(partitions map[place]bool) {
	offsets := make(map[string]map[int32]kgo.EpochOffset)
	g.mu.Lock()
	for at := range partitions {
		if p := g.positions[at]; p != nil {
			setOffset(offsets, at, kgo.EpochOffset{Epoch: -1, Offset: p.Next})
		}
	}
	g.mu.Unlock()
	g.client.SetOffsets(offsets)
}

// advance notes that a partition's records have been handled.
func (g *Group) advance(fetched kgo.FetchTopicPartition) {
	if len(fetched.Records) == 0 {
		return
	}
	g.lastHeard[fetched.Topic] = time.Now()
	mark := BookmarkAfter(fetched.Records[len(fetched.Records)-1])
	g.mu.Lock()
	defer g.mu.Unlock()
	if p := g.positions[place{fetched.Topic, fetched.Partition}]; p != nil {
		p.moveTo(mark)
		p.lag = max(fetched.HighWatermark-mark.Next, 0)
		g.lag.WithLabelValues(fetched.Topic, fmt.Sprint(fetched.Partition)).Set(float64(p.lag))
	}
}

// dropDeleted gives up a topic that has been deleted, and reads the one that takes its place from the start.
func (g *Group) dropDeleted(topic string) {
	g.log.Warn("a topic has been deleted, with whatever was unread; a new one of its name is read from the start",
		"topic", topic)
	var partitions []int32
	g.commitMu.Lock()
	g.mu.Lock()
	if g.stale == topic {
		g.stale = ""
	}
	for at, p := range g.positions {
		if at.topic != topic {
			continue
		}
		partitions = append(partitions, at.partition)
		if p.lag > 0 {
			g.cluster.ReportLoss(g.membership.Group,
				&Loss{Topic: topic, Partition: at.partition, From: p.Next, To: p.Next + p.lag})
		}
	}
	g.mu.Unlock()
	g.forget(map[string][]int32{topic: partitions})
	g.commitMu.Unlock()
	Resubscribe(g.client, topic)
}

// Leave hands this member's partitions to the others.
func (g *Group) Leave() {
	close(g.due)
	g.committing.Wait()
	g.cluster.LeaveAndClose(g.client, g.name, g.membership.Instance)
	g.registerer.Unregister(g.lag)
	g.cluster.Troubles().Clear(g.cause())
	g.cluster.Troubles().Clear(Cause("commits", g.membership.Group))
}
