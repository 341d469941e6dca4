package indexer

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// A testNode is an index node of a [testCluster]. It can be stopped, and started again on its folder.
type testNode struct {
	t       *testing.T
	cluster *testCluster
	name    string
	config  Config
	// diskFull says that the disk is below its limit, and clockAhead puts the node's clock forward.
	diskFull   atomic.Bool
	clockAhead atomic.Int64

	// Each start sets these anew.
	*Node
	roster   *membership.Roster
	troubles *trouble.Board
	stop     func()
}

// add starts a new node, and waits until it is ready.
func (c *testCluster) add(name string, adjustments ...func(*Config)) *testNode {
	n := c.newNode(name, adjustments...)
	n.start()
	n.await("be ready", func() bool { return n.Ready() == nil })
	return n
}

// newNode returns a node that has not been started. Unless that is adjusted, it is a replica set of its own.
func (c *testCluster) newNode(name string, adjustments ...func(*Config)) *testNode {
	n := &testNode{t: c.t, cluster: c, name: name}
	n.config = Config{
		Dir:          c.t.TempDir(),
		ReplicaSet:   name,
		Partitions:   entity.Everywhere,
		MaxQueries:   1,
		BackupsKept:  2,
		BlobBytes:    1000,
		CacheBytes:   1 << 20,
		StoreBytes:   8 << 20,
		MinFreeBytes: 1,
		Log:          quiet,
		Now:          func() time.Time { return time.Now().Add(time.Duration(n.clockAhead.Load())) },
		FreeBytes: func(string) (int64, error) {
			if n.diskFull.Load() {
				return 0, nil
			}
			return 1, nil
		},
	}
	for _, adjust := range adjustments {
		adjust(&n.config)
	}
	return n
}

// inGroup has a node get its partitions from the consumer group of a replica set.
func inGroup(replicaSet string) func(*Config) {
	return func(config *Config) {
		config.ReplicaSet = replicaSet
		config.Partitions = entity.PartitionSet{}
		config.Grace = time.Minute
	}
}

func withBackups(dir string) func(*Config) {
	return func(config *Config) { config.Backups = dir }
}

func (n *testNode) start() {
	ctx, cancel := context.WithCancel(n.t.Context())
	config := n.config
	config.Kafka = n.cluster.connect()
	config.Metrics = prometheus.NewRegistry()
	self := membership.Node{Name: n.name, Started: time.Now()}
	config.Roster = must(membership.Join(ctx, config.Kafka, self, quiet))
	node := must(Open(ctx, config))

	var running sync.WaitGroup
	running.Go(func() { must(0, config.Roster.Run(ctx)) })
	running.Go(func() { must(0, node.Run(ctx)) })
	n.Node = node
	n.roster = config.Roster
	n.troubles = config.Kafka.Troubles()
	n.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		config.Roster.Close()
		must(0, node.Close())
	})
	n.t.Cleanup(n.stop)
}

func (n *testNode) restart() {
	n.stop()
	n.start()
}

func (n *testNode) advanceClock(by time.Duration) { n.clockAhead.Add(int64(by)) }

func (n *testNode) state() *handover.State { return n.partitions.state() }

func (n *testNode) announcement() *membership.Index {
	var self membership.Node
	n.status.describe(&self)
	return self.Index
}

// moved returns how many partitions the node has moved in one way since it was started.
func (n *testNode) moved(move string) int {
	return int(testutil.ToFloat64(n.counters.moves.WithLabelValues(move)))
}

// unavailable is what [testNode.ids] returns for a partition that the node does not answer for.
var unavailable = query.ErrUnavailable.Error()

// ids returns those of an entity's activities, sorted, or what keeps the node from answering.
func (n *testNode) ids(ref entity.Ref) string {
	request := query.Request{Entities: entity.Set{ref}, Before: entry.End, Limit: 100}
	result, err := n.Search(n.t.Context(), &request)
	if err != nil {
		return err.Error()
	}
	var ids []string
	for _, hit := range result.Hits {
		ids = append(ids, hit.Entry.Fields().ID)
	}
	slices.Sort(ids)
	return strings.Join(ids, " ")
}

func (n *testNode) expectIDs(ref entity.Ref, want string) {
	n.t.Helper()
	if got := n.ids(ref); got != want {
		n.t.Errorf("%s serves %q for %s, want %q", n.name, got, ref.Name, want)
	}
}

// readable reports whether a write that waits for the whole log would return now.
func (n *testNode) readable() bool {
	ends := n.cluster.ends()
	ended, cancel := context.WithCancel(n.t.Context())
	cancel()
	return n.Await(ended, ends) == nil
}

func (n *testNode) expectNotReadable() {
	n.t.Helper()
	if n.readable() {
		n.t.Error("a write that waits would be called readable")
	}
}

// await waits for a condition, which is named by what the node must do.
func (n *testNode) await(what string, holds func() bool) {
	n.t.Helper()
	err := testbed.Eventually(func() error {
		if holds() {
			return nil
		}
		return fmt.Errorf("%s does not %s: %+v, %v", n.name, what, n.announcement(), n.troubles.Raised())
	})
	if err != nil {
		n.t.Fatal(err)
	}
}

// awaitTrouble returns the message of a trouble once it has some words in it.
func (n *testNode) awaitTrouble(cause, words string) string {
	n.t.Helper()
	var message string
	n.await("say "+words, func() bool {
		message = n.troubles.Raised()[cause]
		return strings.Contains(message, words)
	})
	return message
}

func (n *testNode) awaitIDs(ref entity.Ref, want string) {
	n.t.Helper()
	n.await(fmt.Sprintf("serve %q for %s", want, ref.Name), func() bool { return n.ids(ref) == want })
}

func (n *testNode) awaitReadable() {
	n.t.Helper()
	n.await("apply and settle the whole log", n.readable)
}

func (n *testNode) awaitHealth() {
	n.t.Helper()
	n.await("become healthy", func() bool {
		return n.state().Serving == entity.Everywhere && !n.status.behind() && len(n.troubles.Raised()) == 0
	})
}
