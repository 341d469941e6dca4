package indexer

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
)

func counted(counter prometheus.Counter) float64 { return testutil.ToFloat64(counter) }

// block keeps a partition from being applied until the function that it returns is called. A restore holds the
// partition's lock while it reads, and this one ends with an error before it writes anything.
func (m *member) block(p int32) (release func()) {
	holding := make(chan struct{})
	released := make(chan struct{})
	go func() {
		_ = m.index.Fill(p, index.Checkpoint{}, func(yield func(index.Pair, error) bool) {
			close(holding)
			<-released
			yield(index.Pair{}, errors.New("enough"))
		})
	}()
	<-holding
	release = sync.OnceFunc(func() { close(released) })
	m.site.t.Cleanup(release)
	return release
}

func TestASlowPartitionHoldsUpNoOtherAndMissesNothing(t *testing.T) {
	for _, newSession := range []bool{false, true} {
		t.Run(fmt.Sprint("with a new session meanwhile: ", newSession), func(t *testing.T) {
			s := newSite(t)
			m := s.add("m")
			release := m.block(ann.Partition)
			var ids []string
			for i := range 4 {
				ids = append(ids, fmt.Sprint(i))
				s.publish(posted(ann, ids[i]), posted(bob, ids[i]))
				m.awaitIDs(bob, strings.Join(ids, " "))
				if newSession && i == 1 {
					s.whileDown(func() {})
				}
			}
			m.awaitIDs(ann, "")
			release()
			m.awaitIDs(ann, strings.Join(ids, " "))
			m.await("apply each record once", func() bool { return counted(m.metrics.applied) == 8 })
		})
	}
}

func TestANodeThatCannotFetchSaysSoUntilItHasCaughtUp(t *testing.T) {
	s := newSite(t)
	m := s.add("m")
	m.stop()
	s.publish(posted(ann, "1"))
	denial := s.broker.Fault(kfake.Fault{
		Keys:       []kmsg.Key{kmsg.Fetch},
		Topic:      kafka.Timelines,
		Partitions: []int32{ann.Partition},
		Err:        kerr.TopicAuthorizationFailed,
		Count:      -1,
	})
	m.start()
	m.awaitTrouble(troubleFetch, "this node's ACLs")
	m.await("look at the log", m.upToDate)
	if m.keepsUp() {
		t.Error("the trouble would be over while the node is still loading")
	}
	denial.Remove()
	m.awaitHealth()
	m.awaitIDs(ann, "1")
}

func TestOnlySomeSlowJobsAreLeftBehind(t *testing.T) {
	a := newAppliers()
	a.slowAfter = 0
	places := int64(maxSlowJobs + max(runtime.GOMAXPROCS(0)/2, 1))
	var started, ended, most atomic.Int64
	proceed := make(chan struct{})
	var polling sync.WaitGroup
	polling.Go(func() {
		a.run(t.Context(), entity.Everywhere, func(int32) {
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
	a.await(entity.Everywhere)
	if most.Load() != places || ended.Load() != entity.Partitions {
		t.Errorf("%d jobs ran, up to %d at once, want %d", ended.Load(), most.Load(), places)
	}
}
