//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/cluster/format"
)

// A load is steady work on the cluster, which knows what must come of it.
type load interface {
	prepare()
	activities() []activity
	// verify runs once the faults and the activities are over, and the cluster is healthy.
	verify()
	close()
}

// An activity is done again and again, beside the others, with pauses of a given average.
type activity struct {
	name  string
	pause time.Duration
	do    func(*rand.Rand)
}

// warmUp is when the loads and the faults begin, unless the cluster takes longer to start.
const warmUp = 4 * time.Second

func (w *world) run(p plan) {
	if !w.eventually(anErrorThatCanPass, w.checkHealth) {
		return
	}
	feeds := newFeedLoad(w)
	loads := []load{feeds, newEventLoad(w), newPresenceLoad(w), &latencyLoad{world: w}}
	for _, l := range loads {
		l.prepare()
		defer l.close()
	}
	time.Sleep(warmUp - w.now())

	stopActivities := w.startActivities(loads)
	w.runStrikes(p.strikes)
	time.Sleep(3 * time.Second) // Much can go wrong in the first moments after a fault.
	stopActivities()

	if !w.eventually(anErrorThatCanPass, w.checkHealth) {
		return
	}
	w.checked(anErrorThatCanPass, 1)
	w.outages.endAftermaths(w.now())
	for _, l := range loads {
		l.verify()
	}
	w.eventually(anUpgrade, w.checkFormatLevel)
	if !w.t.Failed() {
		w.runEnding(p.ending, feeds)
	}
}

func (w *world) startActivities(loads []load) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, l := range loads {
		for _, a := range l.activities() {
			running.Go(func() {
				random := w.newRandom(a.name)
				for pause(ctx, between(random, 0, 2*a.pause)) {
					a.do(random)
				}
			})
		}
	}
	return func() {
		cancel()
		running.Wait()
	}
}

func (w *world) checkFormatLevel() error {
	status, err := w.status(w.running(nil)[0])
	for _, n := range status.Nodes {
		if !n.Silent && n.Format.Level != format.Highest {
			return fmt.Errorf("%s is at %+v", n.Name, *n.Format)
		}
	}
	return err
}
