package routing

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
	"github.com/tideline-feed/tideline/schemas"
)

// A cluster is a roster of nodes whose latency and errors a test sets. It runs on synctest's clock.
type cluster struct {
	wakeup.Signal
	router *Router
	nodes  []membership.Node
	fakes  map[string]*fake
}

func (c *cluster) Name() string             { return "broker" }
func (c *cluster) Nodes() []membership.Node { return c.nodes }
func (c *cluster) Beats() int64             { return readyAfterBeats }

func (c *cluster) node(name string) *membership.Node {
	return &c.nodes[slices.IndexFunc(c.nodes, func(node membership.Node) bool { return node.Name == name })]
}

// A fake is a replica that has one activity of every entity.
type fake struct {
	// announced is what the roster says of it.
	announced *membership.Index

	mu       sync.Mutex
	latency  time.Duration
	err      error
	calls    int
	canceled int
}

func newCluster(ranges map[string]string) *cluster {
	c := &cluster{fakes: make(map[string]*fake)}
	for name, text := range ranges {
		var partitions entity.PartitionSet
		if err := partitions.UnmarshalText([]byte(text)); err != nil {
			panic(err)
		}
		announced := &membership.Index{ReplicaSet: name[:1], Following: partitions, Serving: partitions}
		c.nodes = append(c.nodes, membership.Node{Name: name, URL: name, Index: announced})
		c.fakes[name] = &fake{announced: announced, latency: 2 * time.Millisecond}
	}
	c.router = New(Config{
		Roster:  c,
		Timeout: time.Second,
		Log:     slog.New(slog.DiscardHandler),
		Metrics: prometheus.NewRegistry(),
	})
	c.router.connect = func(url string) Replica { return c.fakes[url] }
	return c
}

func (f *fake) work(ctx context.Context) error {
	f.mu.Lock()
	f.calls++
	latency := f.latency
	err := f.err
	f.mu.Unlock()
	select {
	case <-time.After(latency):
		return err
	case <-ctx.Done():
		f.mu.Lock()
		defer f.mu.Unlock()
		f.canceled++
		return ctx.Err()
	}
}

func (f *fake) set(latency time.Duration, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latency = latency
	f.err = err
	f.calls = 0
	f.canceled = 0
}

func (f *fake) Relations(ctx context.Context, _ entity.Ref) (query.Relations, error) {
	return query.Relations{}, f.work(ctx)
}

func (f *fake) Await(ctx context.Context, _ kafka.Offsets) error { return f.work(ctx) }

func (f *fake) Search(ctx context.Context, r *query.Request) (result query.Result, _ error) {
	for _, e := range r.Entities.In(f.announced.Serving) {
		encoded := entry.NewEntry(&schemas.Activity{Actor: e.Name})
		result.Hits = append(result.Hits, query.Hit{Position: encoded.Position(), Entry: encoded})
	}
	return result, f.work(ctx)
}

var everyone = entity.NewSet("a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l")

// search returns how long the slowest of n searches took. All must be whole.
func (c *cluster) search(t *testing.T, n int) (slowest time.Duration) {
	t.Helper()
	for range n {
		start := time.Now()
		result, err := c.router.Search(t.Context(), &query.Request{Entities: everyone, Limit: 100})
		if err != nil || len(result.Hits) != len(everyone) || !result.Missing.Empty() {
			t.Fatalf("got %d hits, missing %v, %v", len(result.Hits), result.Missing, err)
		}
		slowest = max(slowest, time.Since(start))
	}
	synctest.Wait()
	return slowest
}

var twoSets = map[string]string{"a1": "0-359", "a2": "360-719", "b1": "0-239", "b2": "240-479", "b3": "480-719"}

func TestAllReplicasShareTheReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(twoSets)
		c.search(t, 1000)
		for name, f := range c.fakes {
			if f.calls < 200 {
				t.Errorf("%s had %d calls", name, f.calls)
			}
		}
	})
}

func TestASlowNodeIsHedgedAvoidedAndForgiven(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(twoSets)
		c.router.config.HedgeDelay = 3 * time.Millisecond
		c.search(t, 500)
		slow := c.fakes["a1"]
		slow.set(200*time.Millisecond, nil)
		if slowest := c.search(t, 2000); slowest > 6*time.Millisecond {
			t.Errorf("the slowest search took %v", slowest)
		}
		if slow.calls > 20 || slow.canceled != slow.calls {
			t.Errorf("the slow node had %d calls, of which %d were canceled", slow.calls, slow.canceled)
		}
		slow.set(2*time.Millisecond, nil)
		c.search(t, 10_000)
		if slow.calls < 1000 {
			t.Errorf("once it was quick again it had %d calls", slow.calls)
		}
	})
}

func TestAThirdReplicaIsAskedToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(map[string]string{"a": "0-719", "b": "0-719", "c": "0-719"})
		for _, name := range []string{"a", "b"} {
			c.fakes[name].set(time.Hour, nil)
		}
		// It has failed lately, so it is asked last.
		c.router.scores.started("c")
		c.router.scores.failed("c")
		if slowest := c.search(t, 1); slowest > 100*time.Millisecond {
			t.Errorf("the search took %v", slowest)
		}
		if c.fakes["a"].canceled != 1 || c.fakes["b"].canceled != 1 {
			t.Error("the other two were not asked first")
		}
	})
}

func TestAReplicaThatWritersSkipIsHedgedToOnlyAsALastResort(t *testing.T) {
	for name, demote := range map[string]func(*membership.Node){
		"behind": func(node *membership.Node) { node.Index.Behind = true },
		"silent": func(node *membership.Node) { node.Silent = true },
	} {
		synctest.Test(t, func(t *testing.T) {
			c := newCluster(map[string]string{"current": "0-719", "stale": "0-719"})
			c.router.config.HedgeDelay = 3 * time.Millisecond
			demote(c.node("stale"))
			c.fakes["current"].set(100*time.Millisecond, nil)
			c.search(t, 10)
			if calls := c.fakes["stale"].calls; calls != 0 {
				t.Errorf("beside a replica that is only slow, a %s one had %d calls", name, calls)
			}

			c.fakes["current"].set(time.Hour, nil)
			if slowest := c.search(t, 1); slowest > c.router.config.Timeout/3 {
				t.Errorf("beside a replica that hangs, a %s one answered after %v", name, slowest)
			}

			c.node("current").Index.Behind = true
			if slowest := c.search(t, 10); slowest > 10*time.Millisecond {
				t.Errorf("with no replica up to date, a %s one answered after %v", name, slowest)
			}
		})
	}
}

func TestAFailedCallIsMadeAgainBeforeAReplicaThatWritersSkipIsAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(map[string]string{"current": "0-719", "stale": "0-719"})
		c.node("stale").Index.Behind = true
		current := c.fakes["current"]
		current.set(2*time.Millisecond, errors.New("connection reset"))
		time.AfterFunc(time.Millisecond, func() { current.set(2*time.Millisecond, nil) })
		c.search(t, 1)
		if calls := c.fakes["stale"].calls; calls != 0 {
			t.Errorf("after one failure, the stale replica had %d calls", calls)
		}

		current.set(0, errors.New("connection refused"))
		c.search(t, 1)
		if current.calls != 2 {
			t.Errorf("a replica that is down had %d calls", current.calls)
		}
	})
}

func TestWhenAllAreBehindTheLastToBeUpToDateIsAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(map[string]string{"last": "0-719", "overtaken": "0-719"})
		c.router.config.HedgeDelay = 3 * time.Millisecond
		c.node("last").Index.Behind = true
		c.node("overtaken").Index.Behind = true
		c.node("overtaken").Index.Overtaken = true
		c.fakes["last"].set(100*time.Millisecond, nil)
		c.search(t, 20)
		if calls := c.fakes["overtaken"].calls; calls != 0 {
			t.Errorf("the replica that was overtaken had %d calls", calls)
		}
	})
}

func TestHedgesStayWithinTheirBudgetWhenAllNodesAreSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(map[string]string{"a": "0-719", "b": "0-719"})
		c.router.config.HedgeDelay = time.Millisecond
		c.search(t, 1000)
		if hedges := c.fakes["a"].calls + c.fakes["b"].calls - 1000; hedges < 100 || hedges > 100+hedgeBurst {
			t.Errorf("%d hedges", hedges)
		}
		c.fakes["a"].set(time.Hour, nil)
		c.fakes["a"].announced.Behind = true
		c.node("b").Silent = true // So a is always asked first.
		c.search(t, 20)           // With the budget spent, a hedge still comes before the deadline.
	})
}

func TestAFailureIsRetriedElsewhereAndNoAnswerIsPartial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(twoSets)
		c.router.config.HedgeDelay = 3 * time.Millisecond
		c.fakes["a1"].set(0, errors.New("refused"))
		if slowest := c.search(t, 200); slowest > 2*time.Millisecond || c.fakes["a1"].calls > 3 {
			t.Errorf("the slowest search took %v, with %d calls to the broken node", slowest, c.fakes["a1"].calls)
		}
		c.fakes["b1"].set(time.Hour, nil)
		start := time.Now()
		result, err := c.router.Search(t.Context(), &query.Request{Entities: everyone, Limit: 100})
		lost := everyone.In(entity.Range(0, 240))
		hasTheRest := result.Missing == lost.Partitions() && len(result.Hits) == len(everyone)-len(lost)
		if err != nil || !hasTheRest || time.Since(start) != time.Second {
			t.Errorf("got %d hits after %v, missing %v, %v", len(result.Hits), time.Since(start), result.Missing, err)
		}
		if _, err := c.router.Relations(t.Context(), lost[0]); !errors.Is(err, query.ErrNoAnswer) {
			t.Errorf("got %v", err)
		}
		for _, f := range c.fakes {
			f.set(0, query.ErrOverloaded)
		}
		_, err = c.router.Search(t.Context(), &query.Request{Entities: everyone, Limit: 1})
		if !errors.Is(err, query.ErrOverloaded) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAWriteWaitsForEveryReplicaThatMightBeAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(map[string]string{"a": "0-719", "b": "0-719", "c": "0-719"})
		c.fakes["b"].set(time.Second, nil)
		c.fakes["b"].announced.Serving = entity.PartitionSet{} // It is about to.
		c.fakes["c"].set(time.Hour, nil)
		c.fakes["c"].announced.Behind = true
		start := time.Now()
		if err := c.router.Await(t.Context(), nil); err != nil || time.Since(start) != time.Second {
			t.Errorf("waited %v, %v", time.Since(start), err)
		}
		c.search(t, 100)
		if c.fakes["b"].calls != 1 || c.fakes["c"].calls != c.fakes["c"].canceled {
			t.Error("a node that is not caught up answered a query")
		}
	})
}

func TestAWriteWaitsForAReplicaThatIsRejoining(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(map[string]string{"a": "0-719", "b": "0-719"})
		c.fakes["b"].set(time.Second, nil)
		c.fakes["b"].announced.Behind = true
		c.fakes["b"].announced.Rejoining = true
		start := time.Now()
		if err := c.router.Await(t.Context(), nil); err != nil || time.Since(start) != time.Second {
			t.Errorf("waited %v, %v", time.Since(start), err)
		}
	})
}
