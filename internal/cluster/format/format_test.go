package format

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/catalog"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/testbed"
)

func oldNode(name string) membership.Node { return membership.Node{Name: name} }

func newNode(name string) membership.Node {
	return membership.Node{Name: name, Format: &membership.Format{Max: Highest}}
}

func expectWaitingFor(t *testing.T, levels *nodeLevels, want ...string) {
	t.Helper()
	got := levels.below(Highest)
	if !slices.Equal(got, want) || (levels.allowed() == Highest) != (len(want) == 0) {
		t.Errorf("the nodes allow level %d, and the next waits for %q, want %q", levels.allowed(), got, want)
	}
}

func TestAnOldNodeCountsUntilItIsReplacedOrLongGone(t *testing.T) {
	levels := newNodeLevels(100 * membership.Heartbeat)
	levels.observe([]membership.Node{oldNode("a"), oldNode("b"), oldNode("c")}, 0)
	expectWaitingFor(t, levels, "a", "b", "c")

	crashed := oldNode("b")
	crashed.Silent = true
	levels.observe([]membership.Node{newNode("a"), crashed}, 99)
	expectWaitingFor(t, levels, "b", "c")

	levels.observe([]membership.Node{newNode("a"), crashed}, 100)
	expectWaitingFor(t, levels)
}

func TestAClusterThatWasDownStillWaitsForItsOldNodes(t *testing.T) {
	stopped := time.Unix(1_000_000, 0)
	levels := newNodeLevels(time.Minute)
	levels.recall([]membership.Announcement{
		{Node: oldNode("self"), Time: stopped},
		{Node: oldNode("other"), Time: stopped.Add(-10 * time.Second)},
		{Node: oldNode("retired"), Time: stopped.Add(-time.Hour)},
	}, 0)
	self := []membership.Node{newNode("self")}
	levels.observe(self, heartbeats(49*time.Second))
	expectWaitingFor(t, levels, "other")
	levels.observe(self, heartbeats(50*time.Second))
	expectWaitingFor(t, levels)
}

// A testCluster is a Kafka on which a test starts nodes, and writes what other releases would.
type testCluster struct {
	t        *testing.T
	cluster  *kafka.Cluster
	producer *kgo.Client
}

var quiet = slog.New(slog.DiscardHandler)

func newTestCluster(t *testing.T) *testCluster {
	c := &testCluster{t: t}
	broker, err := kfake.NewCluster(kfake.NumBrokers(1))
	c.must(err)
	t.Cleanup(broker.Close)
	c.cluster, err = kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: quiet})
	c.must(err)
	t.Cleanup(c.cluster.Close)
	c.must(c.cluster.EnsureTopics(t.Context()))
	c.producer, err = c.cluster.Producer("test", kgo.ProducerLinger(0))
	c.must(err)
	t.Cleanup(c.producer.Close)
	return c
}

func (c *testCluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *testCluster) write(topic, key string, document any) {
	value, err := json.Marshal(document)
	c.must(err)
	record := &kgo.Record{Topic: topic, Key: []byte(key), Value: value}
	c.must(c.producer.ProduceSync(c.t.Context(), record).FirstErr())
}

// A node is a roster and its coordinator. The channel has the error with which the coordinator ended.
type node struct {
	*membership.Roster
	ended chan error
}

func (c *testCluster) start(name string, maxLevel int, wait time.Duration) (*node, error) {
	ctx := c.t.Context()
	nodes, err := membership.Join(ctx, c.cluster, membership.Node{Name: name}, quiet)
	c.must(err)
	c.t.Cleanup(nodes.Close)
	documents, err := catalog.Open(ctx, c.cluster, quiet)
	c.must(err)
	c.t.Cleanup(documents.Close)
	config := Config{Kafka: c.cluster, Roster: nodes, Catalog: documents, Max: maxLevel, Wait: wait, Log: quiet}
	coordinator, err := Join(ctx, config)
	if err != nil {
		return nil, err
	}
	n := &node{Roster: nodes, ended: make(chan error, 1)}
	var running sync.WaitGroup
	for _, task := range []func(context.Context) error{nodes.Run, documents.Run} {
		running.Go(func() { _ = task(ctx) })
	}
	running.Go(func() { n.ended <- coordinator.Run(ctx) })
	c.t.Cleanup(running.Wait)
	return n, nil
}

func (c *testCluster) awaitLevel(n *node, want int) {
	c.t.Helper()
	c.must(testbed.Eventually(func() error {
		if n.FormatLevel() != want {
			return fmt.Errorf("the level is %d, want %d", n.FormatLevel(), want)
		}
		return nil
	}))
}

func expectError(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Errorf("got %v, want an error with %q", err, phrase)
	}
}

func TestANewClusterStartsAtTheHighestLevelAndRefusesWhatIsTooOld(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t)
	n, err := c.start("a", Highest, time.Hour)
	c.must(err)
	if n.FormatLevel() != Highest {
		t.Errorf("the level is %d", n.FormatLevel())
	}
	_, err = c.start("held", First, time.Hour)
	expectError(t, err, "above this node's --max-format-level 1")

	c.must(testbed.Eventually(func() error {
		c.write(kafka.Nodes, "late", oldNode("late"))
		message := c.cluster.Troubles().Raised()[troubleOldNode]
		if !strings.Contains(message, "too high for late") {
			return fmt.Errorf("an old node is reported as %q", message)
		}
		return nil
	}))

	// The catalog loses the level, and the node writes it again in spite of the old one.
	lost := &kgo.Record{Topic: kafka.Catalog, Key: fmt.Append(nil, "format/", Highest)}
	c.must(c.producer.ProduceSync(t.Context(), lost).FirstErr())
	c.must(testbed.Eventually(func() error {
		if ends, err := c.cluster.Ends(t.Context(), kafka.Catalog); err != nil || ends[0] <= lost.Offset+1 {
			return errors.New("the level has not been written again")
		}
		return nil
	}))
	_, err = c.start("held", First, time.Hour)
	expectError(t, err, "above this node's --max-format-level 1")

	// A later release raises the level, and a slow node then writes the lower one again.
	c.write(kafka.Catalog, fmt.Sprint("format/", Highest+1), struct{}{})
	c.write(kafka.Catalog, fmt.Sprint("format/", Highest), struct{}{})
	expectError(t, <-n.ended, "run a later release")
	_, err = c.start("b", Highest+1, time.Hour)
	expectError(t, err, "run a later release")
}

func TestTheLevelRisesOnceTheLastOldNodeIsReplaced(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t)
	c.write(kafka.Nodes, "a", oldNode("a"))
	c.write(kafka.Nodes, "b", oldNode("b"))
	goodbye := &kgo.Record{Topic: kafka.Nodes, Key: []byte("b")}
	c.must(c.producer.ProduceSync(t.Context(), goodbye).FirstErr())

	a, err := c.start("a", Highest, time.Hour)
	c.must(err)
	c.must(a.Await(t.Context(), func() bool { return a.Beats() >= 2 }))
	if got := a.Find("a").Format; got.Level != First || !slices.Equal(got.WaitsFor, []string{"b"}) {
		t.Errorf("beside an old node that is restarting, the node announces %+v", got)
	}

	_, err = c.start("b", Highest, time.Hour)
	c.must(err)
	c.awaitLevel(a, Highest)
}

func TestAClusterWithNoHistoryWaitsOnce(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t)
	c.write(kafka.Nodes, "b", oldNode("b"))
	c.must(c.cluster.Trim(t.Context(), kafka.Nodes, 0, 1))

	a, err := c.start("a", Highest, 2*membership.Heartbeat)
	c.must(err)
	if a.FormatLevel() != First {
		t.Error("the level rose though old nodes may be about to start")
	}
	c.awaitLevel(a, Highest)
}
