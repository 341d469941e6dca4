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
	// One reports whether it got anything done. It reports a wrong answer to the test.
	steps() []func(context.Context) (done bool)
	verify()
}

type loads struct {
	*cluster
	all     []load
	counts  []*atomic.Int64
	stop    func()
	running sync.WaitGroup
}

func startLoads(c *cluster, seed uint64) *loads {
	l := &loads{cluster: c, all: []load{
		newLiveLoad(c), newPresenceLoad(c), &latencyLoad{cluster: c, random: rand.New(rand.NewPCG(seed, 2))}, newFeedLoad(c, rand.New(rand.NewPCG(seed, 1))),
	}}
	var stopping context.Context
	stopping, l.stop = context.WithCancel(c.Context())
	for _, one := range l.all {
		for _, step := range one.steps() {
			count := new(atomic.Int64)
			l.counts = append(l.counts, count)
			l.running.Go(func() {
				for pace := time.Tick(100 * time.Millisecond); stopping.Err() == nil && !c.Failed(); <-pace {
					if step(c.Context()) {
						count.Add(1)
					}
				}
			})
		}
	}
	c.Cleanup(l.running.Wait)
	return l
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

// insist sends something until it is acknowledged, as a producer would.
func (c *cluster) insist(ctx context.Context, send func() error) {
	if err := testbed.Eventually(func() error {
		if err := send(); ctx.Err() == nil {
			return err
		}
		return nil
	}); err != nil {
		c.Error(err)
	}
}
