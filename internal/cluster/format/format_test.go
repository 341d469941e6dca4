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

func expectWaitingFor(t *testing.T, c *census, want ...string) {
	t.Helper()
	got := c.below(Highest)
	if !slices.Equal(got, want) || (c.allowed() == Highest) != (len(want) == 0) {
		t.Errorf("the census allows level %d and waits for %q, want %q", c.allowed(), got, want)
	}
}

func TestAnOldNodeCountsUntilItIsReplacedOrLongGone(t *testing.T) {
	c := newCensus(100 * membership.Heartbeat)
	c.observe([]membership.Node{oldNode("a"), oldNode("b"), oldNode("c")}, 0)
	expectWaitingFor(t, c, "a", "b", "c")

	crashed := oldNode("b")
	crashed.Silent = true
	c.observe([]membership.Node{newNode("a"), crashed}, 99)
	expectWaitingFor(t, c, "b", "c")

	c.observe([]membership.Node{newNode("a"), crashed}, 100)
	expectWaitingFor(t, c)
}

func TestAClusterThatWasDownStillWaitsForItsOldNodes(t *testing.T) {
	stopped := time.Unix(1_000_000, 0)
	c := newCensus(time.Minute)
	c.recall([]membership.Sighting{
		{Node: oldNode("self"), Time: stopped},
		{Node: oldNode("other"), Time: stopped.Add(-10 * time.Second)},
		{Node: oldNode("retired"), Time: stopped.Add(-time.Hour)},
	}, 0)
	self := []membership.Node{newNode("self")}
	c.observe(self, heartbeats(49*time.Second))
	expectWaitingFor(t, c, "other")
	c.observe(self, heartbeats(50*time.Second))
	expectWaitingFor(t, c)
}

// A site is a Kafka on which a test starts nodes, and writes what other releases would.
type site struct {
	t        *testing.T
	cluster  *kafka.Cluster
	producer *kgo.Client
}

var quiet = slog.New(slog.DiscardHandler)

func newSite(t *testing.T) *site {
	s := &site{t: t}
	broker, err := kfake.NewCluster(kfake.NumBrokers(1))
	s.must(err)
	t.Cleanup(broker.Close)
	s.cluster, err = kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: quiet})
	s.must(err)
	t.Cleanup(s.cluster.Close)
	s.must(s.cluster.EnsureTopics(t.Context()))
	s.producer, err = s.cluster.Producer("test", kgo.ProducerLinger(0))
	s.must(err)
	t.Cleanup(s.producer.Close)
	return s
}

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) write(topic, key string, document any) {
	value, err := json.Marshal(document)
	s.must(err)
	s.must(s.producer.ProduceSync(s.t.Context(), &kgo.Record{Topic: topic, Key: []byte(key), Value: value}).FirstErr())
}

// A node is a roster and its coordinator. The channel has the error with which the coordinator ended.
type node struct {
	*membership.Roster
	ended chan error
}

func (s *site) start(name string, maxLevel int, wait time.Duration) (*node, error) {
	ctx := s.t.Context()
	nodes, err := membership.Join(ctx, s.cluster, membership.Node{Name: name}, quiet)
	s.must(err)
	s.t.Cleanup(nodes.Close)
	documents, err := catalog.Open(ctx, s.cluster, quiet)
	s.must(err)
	s.t.Cleanup(documents.Close)
	c, err := Join(ctx, Config{Kafka: s.cluster, Roster: nodes, Catalog: documents, Max: maxLevel, Wait: wait, Log: quiet})
	if err != nil {
		return nil, err
	}
	n := &node{Roster: nodes, ended: make(chan error, 1)}
	var running sync.WaitGroup
	for _, task := range []func(context.Context) error{nodes.Run, documents.Run} {
		running.Go(func() { _ = task(ctx) })
	}
	running.Go(func() { n.ended <- c.Run(ctx) })
	s.t.Cleanup(running.Wait)
	return n, nil
}

func (s *site) awaitLevel(n *node, want int) {
	s.t.Helper()
	s.must(testbed.Eventually(func() error {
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
	s := newSite(t)
	n, err := s.start("a", Highest, time.Hour)
	s.must(err)
	if n.FormatLevel() != Highest {
		t.Errorf("the level is %d", n.FormatLevel())
	}
	_, err = s.start("held", First, time.Hour)
	expectError(t, err, "above this node's --max-format-level 1")

	s.must(testbed.Eventually(func() error {
		s.write(kafka.Nodes, "late", oldNode("late"))
		if message := s.cluster.Troubles().Raised()[troubleOldNode]; !strings.Contains(message, "too high for late") {
			return fmt.Errorf("an old node is reported as %q", message)
		}
		return nil
	}))

	// The catalog loses the level, and the node writes it again in spite of the old one.
	lost := &kgo.Record{Topic: kafka.Catalog, Key: fmt.Append(nil, "format/", Highest)}
	s.must(s.producer.ProduceSync(t.Context(), lost).FirstErr())
	s.must(testbed.Eventually(func() error {
		if ends, err := s.cluster.Ends(t.Context(), kafka.Catalog); err != nil || ends[0] <= lost.Offset+1 {
			return errors.New("the level has not been written again")
		}
		return nil
	}))
	_, err = s.start("held", First, time.Hour)
	expectError(t, err, "above this node's --max-format-level 1")

	// A later release raises the level, and a slow node then writes the lower one again.
	s.write(kafka.Catalog, fmt.Sprint("format/", Highest+1), struct{}{})
	s.write(kafka.Catalog, fmt.Sprint("format/", Highest), struct{}{})
	expectError(t, <-n.ended, "run a later release")
	_, err = s.start("b", Highest+1, time.Hour)
	expectError(t, err, "run a later release")
}

func TestTheLevelRisesOnceTheLastOldNodeIsReplaced(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.write(kafka.Nodes, "a", oldNode("a"))
	s.write(kafka.Nodes, "b", oldNode("b"))
	s.must(s.producer.ProduceSync(t.Context(), &kgo.Record{Topic: kafka.Nodes, Key: []byte("b")}).FirstErr()) // Its goodbye.

	a, err := s.start("a", Highest, time.Hour)
	s.must(err)
	s.must(a.Await(t.Context(), func() bool { return a.Beats() >= 2 }))
	if got := a.Find("a").Format; got.Level != First || !slices.Equal(got.WaitsFor, []string{"b"}) {
		t.Errorf("beside an old node that is restarting, the node announces %+v", got)
	}

	_, err = s.start("b", Highest, time.Hour)
	s.must(err)
	s.awaitLevel(a, Highest)
}

func TestAClusterWithNoHistoryWaitsOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.write(kafka.Nodes, "b", oldNode("b"))
	s.must(s.cluster.Trim(t.Context(), kafka.Nodes, 0, 1))

	a, err := s.start("a", Highest, 2*membership.Heartbeat)
	s.must(err)
	if a.FormatLevel() != First {
		t.Error("the level rose though old nodes may be about to start")
	}
	s.awaitLevel(a, Highest)
}
