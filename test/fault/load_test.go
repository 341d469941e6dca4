//go:build fault

package fault

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// A load is steady work on the cluster, which knows what must have come of it.
type load interface {
	// steps returns pieces of work that each run again and again, side by side.
	steps() []step
	// verify is called once all steps have stopped.
	verify()
}

// A step reports whether it got anything done. It reports a wrong answer to the test.
type step func(context.Context) (done bool)

// loads are all that run on a cluster.
type loads struct {
	*cluster
	all []load
	// counts has, for each step, how often it has got something done.
	counts  []*atomic.Int64
	stop    func()
	running sync.WaitGroup
}

func startLoads(c *cluster, seed uint64) *loads {
	stopping, stop := context.WithCancel(c.Context())
	l := &loads{cluster: c, stop: stop}
	l.all = []load{
		newLiveLoad(c),
		newPresenceLoad(c),
		&latencyLoad{cluster: c, random: rand.New(rand.NewPCG(seed, 2))},
		newFeedLoad(c, rand.New(rand.NewPCG(seed, 1))),
	}
	for _, one := range l.all {
		for _, work := range one.steps() {
			count := new(atomic.Int64)
			l.counts = append(l.counts, count)
			l.running.Go(func() { l.repeat(stopping, work, count) })
		}
	}
	c.Cleanup(l.running.Wait)
	return l
}

// repeat runs a step ten times a second. The end of stopping lets the step finish, so that its load knows the outcome.
func (l *loads) repeat(stopping context.Context, work step, count *atomic.Int64) {
	pace := time.NewTicker(100 * time.Millisecond)
	defer pace.Stop()
	for stopping.Err() == nil && !l.Failed() {
		if done := work(l.Context()); done {
			count.Add(1)
		}
		<-pace.C
	}
}

// awaitProgress returns once every step has got more done, whatever is broken just now.
func (l *loads) awaitProgress() {
	var goals []int64
	for _, count := range l.counts {
		goals = append(goals, count.Load()+3)
	}
	l.must(testbed.Eventually(func() error {
		if l.Failed() {
			l.FailNow()
		}
		for i, count := range l.counts {
			if count.Load() < goals[i] {
				return fmt.Errorf("step %d of the load is stuck", i)
			}
		}
		return nil
	}))
}

func (l *loads) stopAndVerify() {
	l.stop()
	l.running.Wait()
	for _, one := range l.all {
		one.verify()
	}
}

// retry sends something until it is acknowledged, as a producer would.
func (c *cluster) retry(ctx context.Context, send func() error) {
	err := testbed.Eventually(func() error {
		err := send()
		if ctx.Err() != nil {
			return nil
		}
		return err
	})
	if err != nil {
		c.Error(err)
	}
}
