package indexer

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// block keeps a partition from being applied until the function that it returns is called. A restore holds the
// partition's lock while it reads, and this one ends with an error before it writes anything.
func (n *testNode) block(partition int32) (release func()) {
	locked := make(chan struct{})
	released := make(chan struct{})
	go func() {
		_ = n.index.Fill(partition, index.Checkpoint{}, func(yield func(index.Pair, error) bool) {
			close(locked)
			<-released
			yield(index.Pair{}, errors.New("enough"))
		})
	}()
	<-locked
	release = sync.OnceFunc(func() { close(released) })
	n.t.Cleanup(release)
	return release
}

func TestASlowPartitionHoldsUpNoOtherAndMissesNothing(t *testing.T) {
	for _, newSession := range []bool{false, true} {
		t.Run(fmt.Sprint("with a new session meanwhile: ", newSession), func(t *testing.T) {
			c := newTestCluster(t)
			n := c.add("n")
			release := n.block(ann.Partition)
			var ids []string
			for i := range 4 {
				ids = append(ids, fmt.Sprint(i))
				c.publish(posted(ann, ids[i]), posted(bob, ids[i]))
				n.awaitIDs(bob, strings.Join(ids, " "))
				if newSession && i == 1 {
					c.whileDown(func() {})
				}
			}
			n.awaitIDs(ann, "")
			release()
			n.awaitIDs(ann, strings.Join(ids, " "))
			n.await("apply each record once", func() bool { return testutil.ToFloat64(n.counters.applied) == 8 })
		})
	}
}

func TestANodeThatCannotFetchSaysSoUntilItHasCaughtUp(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n")
	n.stop()
	c.publish(posted(ann, "1"))
	denial := c.broker.Fault(kfake.Fault{
		Keys:       []kmsg.Key{kmsg.Fetch},
		Topic:      kafka.Timelines,
		Partitions: []int32{ann.Partition},
		Err:        kerr.TopicAuthorizationFailed,
		Count:      -1,
	})
	n.start()
	n.awaitTrouble(troubleFetch, "this node's ACLs")
	n.await("probe the log", n.partitions.upToDate)
	if n.partitions.allUpToDate() {
		t.Error("the trouble would be over while the node is still loading")
	}
	denial.Remove()
	n.awaitHealth()
	n.awaitIDs(ann, "1")
}

func TestOnlySomeSlowJobsAreLeftBehind(t *testing.T) {
	pool := newApplyPool()
	pool.slowAfter = 0
	places := int64(maxSlowJobs + applyWorkers())
	var started, ended, most atomic.Int64
	proceed := make(chan struct{})
	var polling sync.WaitGroup
	polling.Go(func() {
		pool.run(t.Context(), entity.Everywhere, func(int32) {
			raise(&most, started.Add(1)-ended.Load())
			<-proceed
			ended.Add(1)
		})
	})
	must(0, testbed.Eventually(func() error {
		if got := started.Load(); got < places {
			return fmt.Errorf("%d jobs have started, want %d", got, places)
		}
		return nil
	}))
	for range entity.Partitions {
		proceed <- struct{}{}
	}
	polling.Wait()
	pool.awaitIdle(entity.Everywhere)
	if most.Load() != places || ended.Load() != entity.Partitions {
		t.Errorf("%d jobs ran, up to %d at once, want %d", ended.Load(), most.Load(), places)
	}
}
