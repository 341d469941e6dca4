package indexer

import (
	"context"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

const (
	slowJobAfter = 500 * time.Millisecond
	maxSlowJobs  = 4
)

// An applyPool runs the work of a poll, one job for each partition.
//
// The consumer waits for a poll's jobs before it polls again, which bounds its memory and makes its batches grow with
// the backlog. But one member can make a partition's job take long, and then all other partitions would wait for it.
//
// So a job that has run for a while is left behind. It goes on, but no longer holds up the poll or counts as one of the
// workers. Its partition is busy until it ends, and the consumer fetches nothing for it. Nothing queues up, and each
// such job keeps at most its own poll in memory, so a bound on their number bounds the memory.
//
// A job can outlive its session. Whoever needs a partition to stand still first stops the consumer or halts the
// partition, and then calls [applyPool.awaitIdle].
type applyPool struct {
	// slowAfter is how long a job is waited for.
	slowAfter time.Duration
	// slowJobs holds a token for each job that has been left behind.
	slowJobs chan struct{}
	jobEnded wakeup.Signal

	// mu guards running, the partitions that have a job.
	mu      sync.Mutex
	running entity.PartitionSet
}

func newApplyPool() *applyPool {
	return &applyPool{slowAfter: slowJobAfter, slowJobs: make(chan struct{}, maxSlowJobs)}
}

// applyWorkers leaves half the cores to queries and compaction. That costs a backlog little: the further behind a node
// is, the more changes of one timeline share the rewrite of its head.
func applyWorkers() int { return max(runtime.GOMAXPROCS(0)/2, 1) }

// busy returns the partitions that have a job running.
func (p *applyPool) busy() entity.PartitionSet {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.running
}

// awaitIdle returns once none of some partitions is busy.
func (p *applyPool) awaitIdle(partitions entity.PartitionSet) {
	idle := func() bool { return p.busy().Within(partitions).Empty() }
	_ = p.jobEnded.Await(context.Background(), idle) // Only its context could make it fail.
}

// run starts a job for each of some partitions that are not busy, and returns once each has ended or been left behind.
// When the context ends, it starts no more and waits for none.
func (p *applyPool) run(ctx context.Context, partitions entity.PartitionSet, job func(partition int32)) {
	var workers errgroup.Group
	workers.SetLimit(applyWorkers())
	for partition := range partitions.All() {
		workers.Go(func() error {
			if ctx.Err() == nil {
				done := p.start(partition, job)
				p.waitUnlessSlow(ctx, done)
			}
			return nil
		})
	}
	_ = workers.Wait() // None returns an error.
}

// start returns a channel that is closed when the job has ended.
func (p *applyPool) start(partition int32, job func(int32)) <-chan struct{} {
	p.mu.Lock()
	p.running.Add(partition)
	p.mu.Unlock()
	done := make(chan struct{})
	go func() {
		job(partition)
		p.mu.Lock()
		p.running = p.running.Without(only(partition))
		p.mu.Unlock()
		close(done)
		p.jobEnded.Announce()
	}()
	return done
}

// waitUnlessSlow waits for a job to end. It leaves a slow job behind as soon as there is a token for it.
func (p *applyPool) waitUnlessSlow(ctx context.Context, done <-chan struct{}) {
	select {
	case <-done:
		return
	case <-ctx.Done():
		return
	case <-time.After(p.slowAfter):
	}
	select {
	case <-done:
	case <-ctx.Done():
	case p.slowJobs <- struct{}{}:
		go func() {
			<-done
			<-p.slowJobs
		}()
	}
}
