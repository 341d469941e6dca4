package processor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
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

// A Runner shares the partitions of a keyed topic with the other nodes of its
// group, and runs a processor for each of its own.
//
// The group only assigns. Each partition has a goroutine and a consumer to
// itself, so that one that restores holds up neither a rebalance nor the others.
type Runner[P Processor] struct {
	Site
	// Group, Input and Changelog are names without their prefix. There may be no changelog.
	Group, Input, Changelog string
	// Upstream, if not nil, gives the processors a horizon.
	Upstream *Upstream
	Tick     time.Duration
	New      func(Start) P

	producer   *kgo.Client
	sounder    sounder
	unreadable *prometheus.CounterVec

	mu     sync.RWMutex
	joined bool
	tasks  map[int32]*task[P]

	// notesMu guards what tasks say of their partitions.
	notesMu sync.Mutex
	// progress outlives a task, since Kafka may lose the commit along with the records.
	progress map[int32]kafka.Resumption
	troubles map[int32]error
}

// Run works until the context ends.
func (r *Runner[P]) Run(ctx context.Context) (err error) {
	if err := r.checkTopics(ctx); err != nil || ctx.Err() != nil {
		return err
	}
	r.producer, err = r.Kafka.Producer(r.Group, kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
	if err != nil {
		return err
	}
	defer r.producer.Close()
	r.progress = make(map[int32]kafka.Resumption)
	r.troubles = make(map[int32]error)
	r.unreadable = promauto.With(r.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name:        "tideline_pipeline_unreadable_total",
		Help:        "Stray or damaged records and items in Tideline's own topics, which a processor has passed over.",
		ConstLabels: prometheus.Labels{"group": r.Group},
	}, []string{"topic"})
	ctx, cancel := context.WithCancel(ctx)
	var sounding sync.WaitGroup
	defer sounding.Wait()
	defer cancel()
	r.sounder.Site, r.sounder.upstream, r.sounder.topic = r.Site, r.Upstream, r.Kafka.Name(r.Input)
	if r.Upstream != nil {
		sounding.Go(func() { r.sounder.run(ctx, r.Tick) })
	}
	r.Roster.Describe(r.describe)

	stop := func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
		r.stop(partitions[r.sounder.topic])
	}
	member, err := r.Kafka.Assignee(r.Group, r.Roster.Name(), r.sounder.topic,
		kgo.OnPartitionsAssigned(func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
			r.start(ctx, partitions[r.sounder.topic])
		}),
		kgo.OnPartitionsRevoked(stop), kgo.OnPartitionsLost(stop))
	if err != nil {
		return err
	}
	defer r.Kafka.LeaveAndClose(member, r.Kafka.Name(r.Group), r.Roster.Name())
	return r.keepCommitting(ctx, member)
}

func (r *Runner[P]) checkTopics(ctx context.Context) error {
	if r.Changelog == "" {
		return nil
	}
	inputs, errInput := r.Kafka.AwaitEnds(ctx, r.Kafka.Name(r.Input))
	changes, errChanges := r.Kafka.AwaitEnds(ctx, r.Kafka.Name(r.Changelog))
	if errInput == nil && errChanges == nil && len(inputs) != len(changes) {
		return fmt.Errorf("topic %s has %d partitions and must have %d, as %s does", r.Kafka.Name(r.Changelog), len(changes), len(inputs), r.Kafka.Name(r.Input))
	}
	return nil // They only fail when the context ends.
}

func (r *Runner[P]) keepCommitting(ctx context.Context, member *kgo.Client) error {
	var committed map[int32]kafka.Resumption
	for ctx.Err() == nil {
		brief, cancel := context.WithTimeout(ctx, time.Second)
		err := member.PollFetches(brief).Err()
		cancel()
		if errors.Is(err, kerr.FencedInstanceID) {
			return kafka.ErrFenced(r.Kafka.Name(r.Group), r.Roster.Name())
		}
		commits := make(map[int32]kafka.Resumption)
		r.each(func(t *task[P]) {
			if t.stepped.Load() {
				commits[t.partition] = r.progressOf(t.partition)
			}
		})
		if maps.Equal(commits, committed) {
			continue
		}
		switch err := kafka.CommitResumptions(ctx, member, r.sounder.topic, commits); {
		case err == nil:
			committed = commits
		case errors.Is(err, kerr.UnknownTopicID):
			kafka.Resubscribe(member, r.sounder.topic)
		}
	}
	return nil
}

func (r *Runner[P]) setProgress(partition int32, progress kafka.Resumption) {
	r.notesMu.Lock()
	defer r.notesMu.Unlock()
	r.progress[partition] = progress
}

func (r *Runner[P]) progressOf(partition int32) kafka.Resumption {
	r.notesMu.Lock()
	defer r.notesMu.Unlock()
	return r.progress[partition]
}

// setTrouble says why a partition has no processor, or with nil that this is over. The node shows the first of them.
func (r *Runner[P]) setTrouble(partition int32, err error) {
	r.notesMu.Lock()
	defer r.notesMu.Unlock()
	if err != nil {
		r.troubles[partition] = err
	} else {
		delete(r.troubles, partition)
	}
	cause := kafka.Cause("restoring", r.Group)
	if len(r.troubles) == 0 {
		r.Kafka.Troubles().Clear(cause)
		return
	}
	first := slices.Min(slices.Collect(maps.Keys(r.troubles)))
	r.Kafka.Troubles().Raise(cause,
		fmt.Errorf("the group %s can't run partition %d: %w", r.Kafka.Name(r.Group), first, r.troubles[first]))
}

func (r *Runner[P]) start(ctx context.Context, partitions []int32) {
	r.stop(partitions)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.joined = true
	if r.tasks == nil {
		r.tasks = make(map[int32]*task[P])
	}
	for _, p := range partitions {
		r.tasks[p] = startTask(ctx, r, p)
	}
}

func (r *Runner[P]) stop(partitions []int32) {
	var stopping []*task[P]
	r.mu.Lock()
	for _, p := range partitions {
		if t := r.tasks[p]; t != nil {
			t.cancel()
			stopping = append(stopping, t)
			delete(r.tasks, p)
		}
	}
	r.mu.Unlock()
	for _, t := range stopping {
		t.running.Wait()
	}
}

func (r *Runner[P]) each(visit func(*task[P])) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, t := range r.tasks {
		visit(t)
	}
}

func (r *Runner[P]) describe(self *membership.Node) {
	var owned entity.PartitionSet
	r.each(func(t *task[P]) {
		if t.ready.Load() {
			owned.Add(t.partition)
		}
	})
	self.Owns = maps.Clone(self.Owns) // Readers of the roster share the old one.
	if self.Owns == nil {
		self.Owns = make(map[string]entity.PartitionSet)
	}
	self.Owns[r.Group] = owned
}

// With calls use with a partition's processor, if it is here and has caught up. It reports whether it did.
func (r *Runner[P]) With(partition int32, use func(P)) bool {
	r.mu.RLock()
	t := r.tasks[partition]
	r.mu.RUnlock()
	if t == nil || !t.ready.Load() {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.ready.Load() {
		return false
	}
	use(t.processor)
	return true
}

// Ready returns nil while all the node's partitions have caught up.
func (r *Runner[P]) Ready() error {
	r.mu.RLock()
	ready := r.joined
	r.mu.RUnlock()
	r.each(func(t *task[P]) { ready = ready && t.ready.Load() })
	if !ready {
		return fmt.Errorf("the group %s is still restoring its state", r.Kafka.Name(r.Group))
	}
	return nil
}
