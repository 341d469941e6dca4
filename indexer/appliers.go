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

// appliers run the work of a poll, one job for each partition.
//
// The consumer waits for a poll's jobs before it polls again, which bounds its memory and makes its batches grow with
// the backlog. But one member can make a partition's job take long, and then all other partitions would wait for it.
//
// So a job that has run for a while is left behind: it keeps running, but no longer holds up the poll or takes one of
// the places. Its partition is busy until it ends, and the consumer fetches nothing for it. Nothing queues up, and as
// each such job keeps at most its own poll in memory, to bound their number bounds the memory.
type appliers struct {
	// slowAfter is how long a job is waited for.
	slowAfter time.Duration
	// slow holds a token for each job that has been left behind.
	slow chan struct{}
	// ended tells that a job has ended.
	ended wakeup.Signal

	mu      sync.Mutex
	running entity.PartitionSet
}

const maxSlowJobs = 4

func newAppliers() *appliers {
	return &appliers{slowAfter: 500 * time.Millisecond, slow: make(chan struct{}, maxSlowJobs)}
}

// busy returns the partitions that have a job running.
func (a *appliers) busy() entity.PartitionSet {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.running
}

// await returns once none of some partitions is busy.
func (a *appliers) await(partitions entity.PartitionSet) {
	idle := func() bool { return a.busy().Within(partitions).Empty() }
	_ = a.ended.Await(context.Background(), idle) // Only its context could make it fail.
}

// run starts a job for each of some partitions that are not busy, and returns once each has ended or been left behind.
// When the context ends, it starts no more and waits for none.
func (a *appliers) run(ctx context.Context, partitions entity.PartitionSet, job func(partition int32)) {
	var group errgroup.Group
	// Half the cores are left to queries and compaction. That costs a backlog little: the
	// further behind we are, the more changes of one timeline share the rewrite of its head.
	group.SetLimit(max(runtime.GOMAXPROCS(0)/2, 1))
	for p := range partitions.All() {
		group.Go(func() error {
			if ctx.Err() == nil {
				a.waitUnlessSlow(ctx, a.start(p, job))
			}
			return nil
		})
	}
	_ = group.Wait() // None returns an error.
}

func (a *appliers) start(p int32, job func(int32)) <-chan struct{} {
	a.mu.Lock()
	a.running.Add(p)
	a.mu.Unlock()
	done := make(chan struct{})
	go func() {
		job(p)
		a.mu.Lock()
		a.running = a.running.Without(entity.Range(p, p+1))
		a.mu.Unlock()
		close(done)
		a.ended.Announce()
	}()
	return done
}

func (a *appliers) waitUnlessSlow(ctx context.Context, done <-chan struct{}) {
	select {
	case <-done:
		return
	case <-ctx.Done():
		return
	case <-time.After(a.slowAfter):
	}
	select {
	case <-done:
	case <-ctx.Done():
	case a.slow <- struct{}{}:
		go func() {
			<-done
			<-a.slow
		}()
	}
}
