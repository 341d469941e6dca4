package membership

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

func TestANewNodeHearsOfTheLiveOnesAtOnceAndOfNoOthers(t *testing.T) {
	withCluster(t, func(_ *testing.T, c *testCluster) {
		c.start(Node{Name: "dead"}).crash()
		b := c.start(Node{Name: "b"})
		a := c.start(Node{Name: "a"})
		a.expectView("a b")
		b.expectView("a b")
	})
}

func TestANodeThatIsNotHeardFallsSilentAndIsForgotten(t *testing.T) {
	withCluster(t, func(_ *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		b := c.start(Node{Name: "b"})
		pass(10 * Heartbeat)
		b.link.cut()
		pass(4 * Heartbeat)
		a.expectView("a b")
		pass(2 * Heartbeat)
		a.expectView("a b(silent)")
		b.expectView("a b") // It can't know whose fault it is.

		b.link.mend()
		a.awaitView("a b")

		b.link.cut()
		pass((forgetAfter - 2) * Heartbeat)
		a.expectView("a b(silent)")
		pass(5 * Heartbeat)
		a.expectView("a")
	})
}

func TestNobodyFallsSilentWhileKafkaIsAway(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		b := c.start(Node{Name: "b"})
		pass(3 * Heartbeat)
		a.link.cut()
		b.link.cut()
		beats := a.roster.Beats()
		pass(2 * time.Minute)
		a.roster.Refresh()
		a.expectView("a b")
		if a.roster.Beats() != beats {
			t.Errorf("a has counted %d heartbeats that it can't have read", a.roster.Beats()-beats)
		}

		t.Log("A node that has died meanwhile is noticed once Kafka is back.")
		b.stop()
		a.link.mend()
		a.awaitView("a b(silent)")
	})
}

func TestAHeartbeatCountsOnlyOnceItHasBeenReadBack(t *testing.T) {
	withCluster(t, func(_ *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		c.start(Node{Name: "b"})
		c.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.TopicAuthorizationFailed, Count: -1})
		for range 2 * silentAfter {
			pass(Heartbeat)
			a.expectView("a b")
		}
	})
}

func TestANodeThatChangesQuicklySilencesNobody(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		b := c.start(Node{Name: "b"})
		count := a.roster.Counter("changes")
		for range 4 * silentAfter {
			count.Add(1)
			a.roster.Refresh()
			pass(Heartbeat / 100)
			a.expectView("a b")
			if got := b.roster.Find("a").Counts["changes"]; got != count.Load() {
				t.Fatalf("b has heard of %d changes out of %d", got, count.Load())
			}
		}
	})
}

func TestANodeThatStopsIsLeavingAndThenGone(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		b := c.start(Node{Name: "b"})
		b.roster.Describe(func(self *Node) { self.Leaving = true })
		b.expectView("a b(leaving)")
		pass(Heartbeat / 10)
		a.expectView("a b(leaving)")

		b.stop()
		pass(Heartbeat / 10)
		a.expectView("a")
		if found := a.roster.Find("b"); found != nil {
			t.Errorf("a finds %+v", found)
		}
	})
}

func TestANodeThatRestartsReplacesItsEarlierSelf(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		earlier := c.start(Node{Name: "b", URL: "earlier", Leaving: true})
		earlier.link.cut()

		b := c.start(Node{Name: "b", URL: "later"})
		a.expectView("a b")
		b.expectView("a b") // No heartbeat has been due yet, so a has answered it as a new process.
		if url := a.roster.Find("b").URL; url != "later" {
			t.Errorf("a would call b at %q", url)
		}

		t.Log("What the earlier process still writes changes nothing in the later one's view of itself.")
		earlier.link.mend()
		earlier.roster.Refresh()
		a.awaitView("a b(leaving)")
		pass(Heartbeat / 10)
		b.expectView("a b")
		earlier.stop()
		pass(Heartbeat / 10)
		b.expectView("a b")
		pass(Heartbeat)
		a.expectView("a b")
	})
}

func TestRecordsThatAreNoAnnouncementsArePassedOver(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		a := c.start(Node{Name: "a"})
		b := c.start(Node{Name: "b"})
		c.must(b.roster.mirror.Write(t.Context(), "b", []byte("not JSON")))
		c.must(b.roster.mirror.Write(t.Context(), "c", []byte(`{"name": "d"}`)))
		c.must(b.roster.mirror.Write(t.Context(), "e", []byte(`{"name": "e", "of_a_later_release": 1}`)))
		pass(Heartbeat / 10)
		a.expectView("a b e")
	})
}

// owning returns a node that owns a range of partitions for the group "presence".
func owning(name string, first, end int32) Node {
	return Node{Name: name, Owns: map[string]entity.PartitionSet{"presence": entity.Range(first, end)}}
}

// expectOwners asks often enough that each of two owners is all but certain to be picked.
func (n *testNode) expectOwners(group string, partition int32, want ...string) {
	n.t.Helper()
	var got []string
	for range 100 {
		if owner := n.roster.Owner(group, partition); owner != nil {
			got = append(got, owner.Name)
		}
	}
	slices.Sort(got)
	got = slices.Compact(got)
	if !slices.Equal(got, want) {
		n.t.Errorf("the owners of %s/%d are %q, want %q", group, partition, got, want)
	}
}

func TestAPartitionsOwnerIsAnyLiveNodeThatAnnouncesIt(t *testing.T) {
	withCluster(t, func(_ *testing.T, c *testCluster) {
		a := c.start(owning("a", 0, 2))
		b := c.start(owning("b", 1, 3))
		a.expectOwners("presence", 0, "a")
		a.expectOwners("presence", 1, "a", "b")
		a.expectOwners("presence", 3)
		a.expectOwners("latency", 0)

		b.crash()
		a.awaitView("a b(silent)")
		a.expectOwners("presence", 1, "a")
		a.expectOwners("presence", 2)
	})
}

func TestAQuestionFollowsItsPartitionToTheNextOwner(t *testing.T) {
	withCluster(t, func(t *testing.T, c *testCluster) {
		asker := c.start(Node{Name: "asker"})
		ask := func(owner *Node) error {
			if owner.Name == "dead" {
				return errors.New("no answer")
			}
			return nil
		}
		brief, cancel := context.WithTimeout(t.Context(), Heartbeat)
		defer cancel()
		if err := asker.roster.AskOwner(brief, "presence", 0, ask); !errors.Is(err, ErrNoOwner) {
			t.Errorf("with no owner, got %v", err)
		}

		c.start(owning("dead", 0, 1)).crash()
		long, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		answered := make(chan error)
		go func() { answered <- asker.roster.AskOwner(long, "presence", 0, ask) }()
		pass(Heartbeat)
		c.start(owning("next", 0, 1))
		if err := <-answered; err != nil {
			t.Errorf("with a new owner, got %v", err)
		}
	})
}
