//go:build fault

package fault

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// workers are the nodes that run a frontend, and the consumer groups besides the indexers'.
var workers = []string{"w1", "w2"}

// A cluster has one node, front, that clients talk to and that no fault strikes.
type cluster struct {
	*testing.T
	dir       string
	binary    string
	kafka     *testbed.Kafka
	nodes     map[string]*testbed.Server
	flags     map[string][]string
	addresses map[string]string // Of the workers, which keep them over restarts.
	client    *client.Client
	began     time.Time
}

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{
		T:         t,
		dir:       t.TempDir(),
		nodes:     make(map[string]*testbed.Server),
		flags:     make(map[string][]string),
		addresses: make(map[string]string),
		began:     time.Now(),
	}
	var err error
	c.binary, err = testbed.Build(c.dir)
	c.must(err)
	c.kafka, err = testbed.StartKafka(os.Getenv("TEST_KAFKA_JARS"), c.dir, 3,
		"broker.heartbeat.interval.ms=500", "broker.session.timeout.ms=5000", "replica.lag.time.max.ms=10000")
	c.must(err)
	t.Cleanup(c.kafka.Stop)
	// All share two cores in CI, so a healthy node can take seconds.
	timing := []string{
		"--index-timeout=20s", "--presence-interval=5s", "--presence-slack=15s", "--flow-timeout=1m", "--history=10m",
	}
	c.start("front", append(timing, "--roles=broker,frontend")...)
	c.client = &client.Client{URL: c.nodes["front"].URL}
	for _, name := range workers {
		c.addresses[name], err = testbed.FreeAddress()
		c.must(err)
		const roles = "--roles=partitioner,dispatcher,frontend,presence,latency"
		c.start(name, slices.Concat(timing, []string{roles, "--listen=" + c.addresses[name]})...)
	}
	return c
}

func (c *cluster) data(name string) string { return filepath.Join(c.dir, name) }

func (c *cluster) start(name string, flags ...string) {
	kafka := strings.Join(c.kafka.Addresses, ",")
	c.flags[name] = append(flags, "--name="+name, "--data="+c.data(name), "--kafka="+kafka)
	c.restart(name)
}

func (c *cluster) restart(name string) {
	node, err := testbed.Serve(c.binary, "serve", c.flags[name]...)
	c.must(err)
	c.nodes[name] = node
	c.Cleanup(func() {
		node.Kill()
		if c.Failed() {
			out := node.Output()
			c.Logf("%s:\n%s", name, out[max(len(out)-1500, 0):])
		}
	})
}

// startIndexer starts a node of the replica set that the first letter of its name says.
func (c *cluster) startIndexer(name string) {
	c.start(name,
		"--roles=indexer", "--replica-set="+name[:1], "--blob-size=600",
		"--backup="+c.data("backups"), "--backup-every=0")
}

func (c *cluster) operate(node, operation string) {
	c.must(c.client.Do(c.Context(), http.MethodPost, "/v1/admin/nodes/"+node+"/"+operation, nil, nil))
}

func (c *cluster) status() (s admin.Status) {
	c.must(c.client.Do(c.Context(), http.MethodGet, "/v1/status", nil, &s))
	return s
}

// awaitHealth waits until exactly the given indexers hold two copies between them, and are up to date.
func (c *cluster) awaitHealth(indexers ...string) {
	c.must(testbed.Eventually(func() error {
		for _, name := range slices.Concat(indexers, workers) {
			if c.nodes[name].Exited() {
				c.Fatalf("%s has ended", name)
			}
		}
		status := c.status()
		var healthy []string
		for _, node := range status.Nodes {
			// A node that has been killed and is back at once is not silent, and has another port.
			if servesItsAssignment(node) && node.URL == c.nodes[node.Name].URL {
				healthy = append(healthy, node.Name)
			}
		}
		fewest := slices.Min(status.Replicas)
		most := slices.Max(status.Replicas)
		if !slices.Equal(healthy, indexers) || fewest != 2 || most != 2 {
			return fmt.Errorf("%v are healthy, with %d to %d replicas", healthy, fewest, most)
		}
		return nil
	}))
}

func servesItsAssignment(node membership.Node) bool {
	index := node.Index
	if index == nil || node.Silent || index.Behind {
		return false
	}
	return !index.Serving.Empty() && index.Serving == index.Assigned
}

func (c *cluster) awaitSilence(name string) {
	c.must(testbed.Eventually(func() error {
		if !slices.ContainsFunc(c.status().Nodes, func(n membership.Node) bool { return n.Name == name && n.Silent }) {
			return errors.New(name + " is not silent")
		}
		return nil
	}))
}

// awaitKafka waits until every replica is in sync, and each broker leads its share again.
func (c *cluster) awaitKafka() {
	kafka, err := kgo.NewClient(kgo.SeedBrokers(c.kafka.Addresses...), kgo.MetadataMinAge(250*time.Millisecond))
	c.must(err)
	defer kafka.Close()
	c.must(testbed.Eventually(func() error {
		ctx, cancel := context.WithTimeout(c.Context(), 5*time.Second)
		defer cancel()
		return checkKafka(ctx, kadm.NewClient(kafka))
	}))
}

// checkKafka also asks for an election, if the replicas are in sync and the leaders are not spread.
func checkKafka(ctx context.Context, kafka *kadm.Client) error {
	topics, err := kafka.ListTopicsWithInternal(ctx)
	if err != nil {
		return err
	}
	led := make(map[int32]int)
	for _, topic := range topics {
		for _, partition := range topic.Partitions {
			if inSync := len(partition.ISR); inSync < 3 {
				return fmt.Errorf("%s/%d has %d replicas in sync", partition.Topic, partition.Partition, inSync)
			}
			led[partition.Leader]++
		}
	}
	if min(led[0], led[1], led[2]) >= 100 {
		return nil
	}
	_, err = kafka.ElectLeaders(ctx, kadm.ElectPreferredReplica, nil)
	return errors.Join(err, fmt.Errorf("the brokers lead %v partitions", led))
}
