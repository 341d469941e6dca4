package processor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	// commitEvery is how often a runner commits its tasks' progress.
	commitEvery = time.Second
	// retryAfter is the pause after a task has failed. If its partition has moved, the runner hears of that by then.
	retryAfter = 2 * time.Second
)

// A Runner shares the partitions of a keyed topic with the other nodes of its group, and runs a [Task] for each of
// its own. Set the exported fields, and call [Runner.Run] once. The other methods may be called at any time.
//
// The group only assigns partitions and takes commits. Each task has a goroutine and a consumer to itself, so one
// that restores holds up neither a rebalance nor the other tasks.
type Runner[P Processor] struct {
	Env Environment
	// Group, Input and Changelog are names without their prefix. There may be no changelog.
	Group, Input, Changelog string
	// Upstream, if not nil, gives the processors a watermark.
	Upstream *Upstream
	// Tick is the longest time between two punctuations, and the time between two probes.
	Tick time.Duration
	New  func(Start) P

	// Run sets these before it joins the group.
	producer   *kgo.Client
	prober     *prober
	troubles   *partitionTroubles
	unreadable *prometheus.CounterVec

	// mu guards the fields below. It is never held while a task is waited for.
	mu sync.RWMutex
	// joined is set by the first assignment, even if that is empty.
	joined bool
	tasks  map[int32]*runningTask[P]
	// lastRead has how far the tasks that have stopped had read. Kafka may lose a commit along with the records,
	// and then only this shows the loss to the partition's next task.
	lastRead map[int32]kafka.Bookmark
}

// Run works until the context ends, or another process joins the group under this node's name.
func (r *Runner[P]) Run(ctx context.Context) error {
	if err := r.checkCopartitioned(ctx); err != nil || ctx.Err() != nil {
		return err
	}
	if err := r.prepare(); err != nil {
		return err
	}
	defer r.producer.Close()

	ctx, cancel := context.WithCancel(ctx)
	var probing sync.WaitGroup
	defer probing.Wait()
	defer cancel()
	if r.Upstream != nil {
		probing.Go(func() { r.prober.run(ctx) })
	}
	r.Env.Roster.Describe(r.describe)

	member, err := r.join(ctx)
	if err != nil {
		return err
	}
	// To leave the group revokes the partitions, which stops their tasks.
	defer r.Env.Kafka.LeaveAndClose(member, r.groupName(), r.Env.Roster.Name())
	return r.commitLoop(ctx, member)
}

// With calls use with a partition's processor, if that is here and has caught up. It reports whether it did.
// The partition waits meanwhile, so use must not block.
func (r *Runner[P]) With(partition int32, use func(P)) bool {
	r.mu.RLock()
	running := r.tasks[partition]
	r.mu.RUnlock()
	return running != nil && running.task.With(use)
}

// Ready returns nil while all the node's partitions have caught up.
func (r *Runner[P]) Ready() error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	ready := r.joined
	for _, running := range r.tasks {
		if running.task.State() != Running {
			ready = false
		}
	}
	if !ready {
		return fmt.Errorf("the group %s is still restoring its state", r.groupName())
	}
	return nil
}

func (r *Runner[P]) groupName() string { return r.Env.Kafka.Name(r.Group) }

func (r *Runner[P]) inputTopic() string { return r.Env.Kafka.Name(r.Input) }

// changelogTopic is empty if there is no changelog.
func (r *Runner[P]) changelogTopic() string {
	if r.Changelog == "" {
		return ""
	}
	return r.Env.Kafka.Name(r.Changelog)
}

// checkCopartitioned refuses a changelog that does not have one partition for each of the input's.
func (r *Runner[P]) checkCopartitioned(ctx context.Context) error {
	if r.Changelog == "" {
		return nil
	}
	input, errInput := r.Env.Kafka.AwaitEnds(ctx, r.inputTopic())
	changelog, errChangelog := r.Env.Kafka.AwaitEnds(ctx, r.changelogTopic())
	if errInput != nil || errChangelog != nil {
		return nil // They fail only when the context ends.
	}
	if len(input) != len(changelog) {
		return fmt.Errorf("topic %s has %d partitions and must have %d, as %s does",
			r.changelogTopic(), len(changelog), len(input), r.inputTopic())
	}
	return nil
}

// prepare makes what the tasks share.
func (r *Runner[P]) prepare() error {
	producer, err := newProducer(r.Env.Kafka, r.Group)
	if err != nil {
		return err
	}
	r.producer = producer
	r.prober = &prober{
		cluster:    r.Env.Kafka,
		upstream:   r.Upstream,
		keyedTopic: r.inputTopic(),
		every:      r.Tick,
		now:        r.Env.Now,
	}
	r.troubles = newPartitionTroubles(r.Env.Kafka, r.Group)
	r.unreadable = promauto.With(r.Env.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name:        "tideline_pipeline_unreadable_total",
		Help:        "Stray or damaged records and items in Tideline's own topics, which a processor has passed over.",
		ConstLabels: prometheus.Labels{"group": r.Group},
	}, []string{"topic"})
	return nil
}

// join returns a member of the group, whose assignments start and stop the tasks.
func (r *Runner[P]) join(ctx context.Context) (*kgo.Client, error) {
	input := r.inputTopic()
	start := func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
		r.startTasks(ctx, partitions[input])
	}
	stop := func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
		r.stopTasks(partitions[input])
	}
	return r.Env.Kafka.Assignee(r.Group, r.Env.Roster.Name(), input,
		kgo.OnPartitionsAssigned(start), kgo.OnPartitionsRevoked(stop), kgo.OnPartitionsLost(stop))
}

// commitLoop commits the tasks' progress whenever it has changed. A commit that fails is made again in the next
// round. None is made when a partition is revoked: a processor must bear a crash, and so it bears that too.
func (r *Runner[P]) commitLoop(ctx context.Context, member *kgo.Client) error {
	var committed map[int32]kafka.Resumption
	for ctx.Err() == nil {
		// The member fetches no records, so this waits out the round unless the group has an error to tell.
		round, cancel := context.WithTimeout(ctx, commitEvery)
		err := member.PollFetches(round).Err()
		cancel()
		if errors.Is(err, kerr.FencedInstanceID) {
			return kafka.ErrFenced(r.groupName(), r.Env.Roster.Name())
		}
		progress := r.progress()
		if maps.Equal(progress, committed) {
			continue
		}
		err = kafka.CommitResumptions(ctx, member, r.inputTopic(), progress)
		if err == nil {
			committed = progress
		} else if errors.Is(err, kerr.UnknownTopicID) {
			kafka.Resubscribe(member, r.inputTopic())
		}
	}
	return nil
}

// progress returns what there is to commit, by partition.
func (r *Runner[P]) progress() map[int32]kafka.Resumption {
	r.mu.RLock()
	defer r.mu.RUnlock()
	all := make(map[int32]kafka.Resumption)
	for partition, running := range r.tasks {
		if progress, ok := running.task.Progress(); ok {
			all[partition] = progress
		}
	}
	return all
}

// describe tells the other nodes which partitions this one answers queries for.
func (r *Runner[P]) describe(self *membership.Node) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var owned entity.PartitionSet
	for partition, running := range r.tasks {
		if running.task.State() == Running {
			owned.Add(partition)
		}
	}
	owns := make(map[string]entity.PartitionSet) // Readers of the roster share the old map.
	maps.Copy(owns, self.Owns)
	owns[r.Group] = owned
	self.Owns = owns
}
