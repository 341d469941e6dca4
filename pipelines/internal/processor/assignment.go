package processor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A runningTask is a task with the goroutine that advances it.
type runningTask[P Processor] struct {
	task   *Task[P]
	cancel context.CancelFunc
	done   chan struct{}
}

func startTask[P Processor](ctx context.Context, task *Task[P]) *runningTask[P] {
	ctx, cancel := context.WithCancel(ctx)
	running := &runningTask[P]{task: task, cancel: cancel, done: make(chan struct{})}
	go running.run(ctx)
	return running
}

func (r *runningTask[P]) run(ctx context.Context) {
	defer close(r.done)
	defer r.task.Close()
	for ctx.Err() == nil {
		if err := r.task.Advance(ctx); err != nil {
			select {
			case <-ctx.Done():
			case <-time.After(retryAfter):
			}
		}
	}
}

// startTasks takes up partitions that the group has assigned. The client never calls it and stopTasks at once.
func (r *Runner[P]) startTasks(ctx context.Context, partitions []int32) {
	r.stopTasks(partitions)
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.joined {
		r.joined = true
		r.tasks = make(map[int32]*runningTask[P])
		r.lastRead = make(map[int32]kafka.Bookmark)
	}
	for _, partition := range partitions {
		r.tasks[partition] = startTask(ctx, r.newTask(partition, r.lastRead[partition]))
	}
}

// stopTasks returns once the tasks of some partitions have ended, so that the group can give those to another node.
func (r *Runner[P]) stopTasks(partitions []int32) {
	stopping := make(map[int32]*runningTask[P])
	r.mu.Lock()
	for _, partition := range partitions {
		if running := r.tasks[partition]; running != nil {
			running.cancel()
			stopping[partition] = running
			delete(r.tasks, partition)
		}
	}
	r.mu.Unlock()

	for partition, running := range stopping {
		<-running.done
		progress, _ := running.task.Progress()
		r.mu.Lock()
		r.lastRead[partition] = progress.Read
		r.mu.Unlock()
	}
}

func (r *Runner[P]) newTask(partition int32, inherited kafka.Bookmark) *Task[P] {
	return NewTask(TaskConfig[P]{
		Group:         r.Group,
		Partition:     partition,
		Input:         r.inputTopic(),
		Changelog:     r.changelogTopic(),
		Tick:          r.Tick,
		New:           r.New,
		Inherited:     inherited,
		Client:        &kafkaClient{cluster: r.Env.Kafka, producer: r.producer, group: r.Group, partition: partition},
		Now:           r.Env.Now,
		Log:           r.Env.Log,
		LatestProbe:   r.prober.latest.Load,
		OnReadyChange: r.Env.Roster.Refresh,
		OnTrouble:     func(err error) { r.troubles.set(partition, err) },
		OnUnreadable:  func(topic string) { r.unreadable.WithLabelValues(topic).Inc() },
	})
}

// partitionTroubles shows the troubles of a runner's tasks as one trouble of the node: that of the lowest partition.
type partitionTroubles struct {
	board *trouble.Board
	cause string
	group string // With the prefix.

	// mu guards the map, and keeps the board in step with it.
	mu          sync.Mutex
	byPartition map[int32]error
}

func newPartitionTroubles(cluster *kafka.Cluster, group string) *partitionTroubles {
	return &partitionTroubles{
		board:       cluster.Troubles(),
		cause:       kafka.Cause("restoring", group),
		group:       cluster.Name(group),
		byPartition: make(map[int32]error),
	}
}

// set says why a partition has no processor, or with nil that this is over.
func (t *partitionTroubles) set(partition int32, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		delete(t.byPartition, partition)
	} else {
		t.byPartition[partition] = err
	}
	if len(t.byPartition) == 0 {
		t.board.Clear(t.cause)
		return
	}
	lowest := slices.Min(slices.Collect(maps.Keys(t.byPartition)))
	shown := fmt.Errorf("the group %s can't run partition %d: %w", t.group, lowest, t.byPartition[lowest])
	t.board.Raise(t.cause, shown)
}
