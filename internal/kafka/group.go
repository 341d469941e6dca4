package kafka

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/wakeup"
)

const (
	// SessionTimeout is how long the partitions of a member that died stay unread.
	SessionTimeout = 10 * time.Second
	// stopTimeout bounds each step of stopping that needs Kafka, which may be away.
	stopTimeout = 3 * time.Second
	// pollTimeout is the longest that a poll waits for records. Between polls a reader checks its bookmarks.
	pollTimeout = time.Second
	// recoveredAfter is how long after its last failure a member's trouble is over.
	// The client waits up to 5 s before it tries again to join, and fails no poll meanwhile.
	recoveredAfter = 7 * time.Second
)

// A Membership says which consumer group to join, and for what.
type Membership struct {
	// Group has no prefix. Instance is this process's lasting name in it.
	Group, Instance string
	// Topics may be patterns. A new group starts at their beginning.
	Topics []string
	// Output is the topic that the group writes, if any. If that has had records, the group is not a new one.
	Output string
	// Idempotent says that to handle a record again does no harm, however long ago it was first handled.
	// Where Kafka can't tell how much of a log it has lost, all of the log is then read again.
	Idempotent bool
	Metrics    prometheus.Registerer
}

// A Group is this process's membership of a consumer group that handles each record at least once.
// It tries again after every error but one: that another process has taken its name.
//
// Three goroutines work on it. The owner calls [Group.Process] in a loop, and [Group.Leave] at the end. The client
// calls back when partitions come and go. A third commits (group_commits.go).
type Group struct {
	cluster    *Cluster
	membership Membership
	name       string // With the prefix.
	client     *kgo.Client
	log        *slog.Logger
	lag        *prometheus.GaugeVec
	registerer prometheus.Registerer
	reconnects reconnectHook

	// These belong to the owner.
	backoff     Backoff
	lastFailure time.Time            // Zero once the trouble is over.
	nextSweep   time.Time            // When the checks that are due in idle partitions are made next.
	lastRecord  map[string]time.Time // When a record was last handled, by topic.

	// commitDue holds a token while there may be something to commit.
	commitDue  wakeup.Trigger
	committing sync.WaitGroup
	// commitSlot is full for the whole of a commit, and while a partition is given up. It is taken before mu.
	// It is a channel and not a mutex, since its holder waits for Kafka.
	commitSlot chan struct{}
	// commitsFailingSince is zero while commits succeed. The commit slot guards it.
	commitsFailingSince time.Time

	// mu guards the fields below, and the positions themselves. It is never held during a call to Kafka.
	mu        sync.Mutex
	positions map[topicPartition]*position // Of the partitions that this member owns.
	// fetchedMetadata has the metadata of the commits that the client has just fetched.
	fetchedMetadata map[topicPartition]string
	// newlyAssigned is set when partitions have been added since the last poll.
	newlyAssigned bool
	// deletedTopic is one that a commit has found to be deleted. Before Kafka 3.1 no fetch finds that out.
	deletedTopic string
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
		lastRecord: make(map[string]time.Time),
		commitDue:  wakeup.NewTrigger(),
		commitSlot: make(chan struct{}, 1),
		positions:  make(map[topicPartition]*position),
		lag: promauto.With(metrics).NewGaugeVec(prometheus.GaugeOpts{
			Name: "tideline_consumer_lag",
			Help: "Offsets of a partition that this member had yet to read, as of its last fetch.",
		}, []string{"topic", "partition"}),
	}
	client, err := c.Consumer(m.Group, g.clientOptions()...)
	if err != nil {
		return nil, err
	}
	g.client = client
	g.committing.Go(g.commitLoop)
	return g, nil
}

func (g *Group) clientOptions() []kgo.Opt {
	return slices.Concat(consumeMatching(g.membership.Topics), staticMember(g.name, g.membership.Instance), []kgo.Opt{
		kgo.ConsumeStartOffset(kgo.NewOffset().AtStart()),
		// The client would move an offset that is not in the log without a word. We report it, and choose where to.
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.WithHooks(&g.reconnects),
		kgo.BlockRebalanceOnPoll(),
		kgo.OnOffsetsFetched(g.onOffsetsFetched),
		kgo.AdjustFetchOffsetsFn(g.onAssigned),
		kgo.OnPartitionsRevoked(g.onRevoked),
		kgo.OnPartitionsLost(g.onLost),
	})
}

// A Handler does a group's work on the records of one poll.
type Handler func(context.Context, kgo.Fetches) error

// Process polls up to most records, and commits them if handle succeeds. If anything fails, it raises a trouble and
// pauses, and a later call gets the same records. It returns an error only if the member can't go on.
func (g *Group) Process(ctx context.Context, most int, handle Handler) error {
	result := g.poll(ctx, most, handle)
	g.requestCommit()
	g.mu.Lock()
	if g.deletedTopic != "" {
		result.noteDeleted(g.deletedTopic)
	}
	g.mu.Unlock()
	for _, topic := range result.deletedTopics {
		g.dropDeleted(topic)
	}
	if result.fenced {
		return ErrFenced(g.name, g.membership.Instance)
	}
	if ctx.Err() != nil {
		return nil
	}
	if result.failure != nil {
		g.noteFailure(ctx, result)
	} else {
		g.noteSuccess()
	}
	return nil
}

// Leave commits what has been handled, and hands this member's partitions to the others.
func (g *Group) Leave() {
	close(g.commitDue)
	g.committing.Wait()
	g.cluster.LeaveAndClose(g.client, g.name, g.membership.Instance)
	g.registerer.Unregister(g.lag)
	g.cluster.Troubles().Clear(g.stalledCause())
	g.cluster.Troubles().Clear(g.commitsCause())
}

func (g *Group) stalledCause() string { return Cause("stalled", g.membership.Group) }

func (g *Group) commitsCause() string { return Cause("commits", g.membership.Group) }

// work names what the group does, in the text of a trouble.
func (g *Group) work() string { return "the work of the consumer group " + g.name }

func (g *Group) noteFailure(ctx context.Context, result pollResult) {
	g.cluster.Troubles().Raise(g.stalledCause(), errFailing(g.work(), result.failure))
	g.lastFailure = time.Now()
	if result.handled {
		g.backoff = Backoff{} // One topic that can't be read must not slow the others.
		return
	}
	if g.backoff.Max == 0 {
		g.backoff = Backoff{Max: time.Second, next: 50 * time.Millisecond}
	}
	_ = g.backoff.Wait(ctx) // The owner looks at the context.
}

func (g *Group) noteSuccess() {
	if g.lastFailure.IsZero() || time.Since(g.lastFailure) <= recoveredAfter {
		return
	}
	g.cluster.Troubles().Clear(g.stalledCause())
	g.lastFailure = time.Time{}
	g.backoff = Backoff{}
}

// dropDeleted gives up a topic that has been deleted, and reads the one that takes its place from the start.
func (g *Group) dropDeleted(topic string) {
	g.log.Warn("a topic has been deleted, with whatever was unread; a new one of its name is read from the start",
		"topic", topic)
	g.forgetTopic(topic)
	Resubscribe(g.client, topic)
}

// forgetTopic drops the positions in a deleted topic, and reports what was known to be unread.
func (g *Group) forgetTopic(topic string) {
	g.takeCommitSlot()
	defer g.releaseCommitSlot()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.deletedTopic == topic {
		g.deletedTopic = ""
	}
	for at, pos := range g.positions {
		if at.topic != topic {
			continue
		}
		if pos.lag > 0 {
			next := pos.bookmark.Next
			loss := &Loss{Topic: topic, Partition: at.partition, From: next, To: next + pos.lag}
			g.cluster.ReportLoss(g.membership.Group, loss)
		}
		g.forgetLocked(at)
	}
}
