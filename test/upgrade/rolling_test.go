//go:build upgrade

package upgrade

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/testbed"
)

var seed = flag.Uint64("seed", 1, "picks the order in which the nodes are upgraded for good")

// A traffic runs steps again and again, side by side. A step that fails, fails the test.
type traffic struct {
	t       *testing.T
	counts  []*atomic.Int64
	halt    func()
	running sync.WaitGroup
}

func startTraffic(t *testing.T, steps ...func(context.Context) error) *traffic {
	halting, halt := context.WithCancel(t.Context())
	tr := &traffic{t: t, halt: halt}
	for _, step := range steps {
		count := new(atomic.Int64)
		tr.counts = append(tr.counts, count)
		tr.running.Go(func() {
			pace := time.NewTicker(200 * time.Millisecond)
			defer pace.Stop()
			for halting.Err() == nil {
				if err := step(t.Context()); err != nil && t.Context().Err() == nil {
					t.Error(err)
					return
				}
				count.Add(1)
				<-pace.C
			}
		})
	}
	t.Cleanup(tr.running.Wait)
	return tr
}

// awaitProgress returns once every step has run from its start to its end, on the cluster as it is now.
func (tr *traffic) awaitProgress() {
	tr.t.Helper()
	var goals []int64
	for _, count := range tr.counts {
		goals = append(goals, count.Load()+2)
	}
	must(tr.t, testbed.Eventually(func() error {
		if tr.t.Failed() {
			tr.t.FailNow()
		}
		for i, count := range tr.counts {
			if count.Load() < goals[i] {
				return fmt.Errorf("step %d of the traffic is stuck", i)
			}
		}
		return nil
	}))
}

func (tr *traffic) stop() {
	tr.halt()
	tr.running.Wait()
}

// hold keeps the cluster at the release's format level, so that it can be rolled back.
const hold = "--max-format-level=1"

func TestAClusterIsUpgradedNodeByNodeAndRolledBackUnderLoad(t *testing.T) {
	ctx := t.Context()
	c := startCluster(t, released)
	must(t, c.client.Do(ctx, http.MethodPut, "/v1/models/by-number", []byte(byNumber), nil))
	// One feed is only read, so that reads go on while a write waits for a node.
	still := &feedLoad{client: c.client, prefix: "still:"}
	for range 10 {
		must(t, still.write(ctx))
	}
	c.backUp(indexers[0])
	busy := &feedLoad{client: c.client, prefix: "busy:"}
	live := startLiveLoad(t, c.client)
	load := startTraffic(t, still.verify, busy.step, live.step)

	// The fronts go first both ways, so each release has to ask index nodes and dispatchers that are all of the other.
	t.Log("Upgrading, with the level held.")
	for _, name := range allNodes {
		c.replace(name, current, hold)
		load.awaitProgress()
	}
	c.awaitFormat(fronts[0], 1, allNodes...)
	c.backUp(indexers[0])

	t.Log("Rolling back.")
	for _, name := range allNodes {
		c.replace(name, released)
		load.awaitProgress()
	}
	if c.rebuild(indexers[1], released) == 0 {
		t.Error("the release restored nothing from a backup that was made with the level held")
	}

	order := slices.Clone(allNodes)
	random := rand.New(rand.NewPCG(*seed, 0))
	random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	t.Logf("Upgrading for good, with the seed %d.", *seed)
	for i, name := range order {
		if i == len(order)-1 {
			c.replace(name, released) // An old node that only restarts must find the level that it left.
			c.awaitFormat(order[0], 1, name)
		}
		c.replace(name, current)
		load.awaitProgress()
	}
	for _, name := range allNodes {
		c.awaitFormat(name, 2)
	}

	t.Log("Killing an index node, whose migration is not yet on its disk.")
	c.nodes[indexers[0]].Kill()
	c.start(indexers[0], current)
	c.awaitInService(indexers[0])
	load.awaitProgress()
	if c.rebuild(indexers[1], current) == 0 {
		t.Error("nothing was restored from the backups of level 1")
	}
	for _, name := range indexers {
		awaitMigrated(t, c.nodes[name])
	}
	load.awaitProgress()
	load.stop()
	must(t, testbed.Eventually(func() error { return live.verify(ctx) }))

	t.Log("Reading all from each replica alone, and from one that is rebuilt from Kafka.")
	verify := func() {
		t.Helper()
		must(t, still.verify(ctx))
		must(t, busy.verify(ctx))
	}
	c.stop(indexers[0])
	verify()
	mustRefuse(t, released, "the index has format version 2", c.flags(indexers[0])...)
	mustRefuse(t, current, "the cluster is at format level 2", append(c.flags(indexers[0]), hold)...)
	c.start(indexers[0], current)
	c.awaitInService(indexers[0])
	c.rebuild(indexers[1], current, "--backup=")
	c.stop(indexers[1])
	verify()
	c.start(indexers[1], current)
	c.awaitInService(indexers[1])
	c.stop(indexers[0])
	verify()
	t.Logf("%d posts and %d events went through.", len(busy.posts), live.published)
}
