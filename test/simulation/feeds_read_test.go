//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/client"
)

// writeAndRead leaves a lagging replica no time to catch up.
func (l *feedLoad) writeAndRead(random *rand.Rand) {
	timelines := l.sendActivity(random, byHTTPWaiting)
	var reads sync.WaitGroup
	for _, timeline := range timelines {
		r := reading{viewer: oneOf(random, l.members...), country: countries[0], timeline: timeline}
		worker := l.world.anyWorker(random)
		reads.Go(func() { l.read(worker, r, "newest", 200) })
	}
	reads.Wait()
}

func (l *feedLoad) readAnything(random *rand.Rand) {
	r := reading{viewer: oneOf(random, l.members...), country: oneOf(random, countries...)}
	if random.IntN(3) == 0 {
		r.timeline = oneOf(random, slices.Concat(l.members, l.topics)...)
	}
	l.read(l.world.anyWorker(random), r, oneOf(random, "newest", "newest", "relevance"), oneOf(random, 7, 30, 200))
}

// read follows a chain of pages, and compares it with the model. It returns the items if it got to the end.
func (l *feedLoad) read(through *machine, r reading, ranking string, limit int) (items []client.Item, isWhole bool) {
	w := l.world
	query := client.Query{Viewer: r.viewer, Country: r.country, Model: ranking, Limit: limit}
	if r.timeline != "" {
		query.Entities = []string{r.timeline}
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	r.span.start = w.now()
	var failure error
	isWhole = true
	for page, err := range w.clientOf(through).Pages(ctx, query) {
		if err != nil {
			failure = err
			isWhole = false
			break
		}
		if page.Partial {
			failure = errors.New("a page is partial")
		}
		items = append(items, page.Items...)
	}
	r.span.end = w.now()

	hasReplica := w.outages.sparedAReplicaSet(w.replicaSets, r.span)
	isBrokerSpared := through.isRunning() && w.outages.spared(through, r.span)
	if hasReplica && isBrokerSpared {
		w.checked(anUpgrade, 1)
		if failure != nil {
			w.failf(anUpgrade, "a read through %s from %v failed, though a replica set was left alone: %v",
				through.name, r.span.start, failure)
		}
	}
	mayBeCutOff := !isBrokerSpared && w.outages.struckAnIndexer(r.span)
	if !hasReplica || mayBeCutOff {
		// The only replica that answers the broker may be one that was behind.
		w.report.add("reads that may be stale", 1)
		r.span.start = -1
	}
	l.compare(through, r, items, isWhole && ranking == "newest")
	return items, isWhole
}

func (l *feedLoad) compare(through *machine, r reading, items []client.Item, mustBeComplete bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := l.world
	fail := func(of guarantee, key activityKey, how string) {
		w.failf(of, "the reading %+v through %s %s; the writes to %v were:%v",
			r, through.name, how, key, l.model.activities[key])
	}
	got := make(map[activityKey]bool)
	for _, item := range items {
		key, text := identify(item.Activity)
		if broken := l.model.refute(r, key, text); broken != "" {
			fail(broken, key, "has "+text)
		}
		if got[key] && !l.model.mayMove(r, key) {
			fail(aChainOfPages, key, "has an activity twice")
		}
		got[key] = true
	}
	w.checked(whoSeesWhat, len(items))
	w.checked(aChainOfPages, 1)
	if !mustBeComplete {
		return
	}
	w.checked(aPage, 1)
	for key := range l.model.activities {
		if !l.model.requires(r, key) {
			continue
		}
		w.checked(readYourWrites, 1)
		if !got[key] {
			fail(readYourWrites, key, "lacks an activity")
		}
	}
}
