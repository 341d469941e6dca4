//go:build upgrade

package upgrade

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// The cluster has two nodes of every role, so that one can always be replaced.
var (
	fronts   = []string{"front-1", "front-2"}
	workers  = []string{"worker-1", "worker-2"}
	indexers = []string{"index-1", "index-2"}
	allNodes = slices.Concat(fronts, workers, indexers)
)

type cluster struct {
	t     *testing.T
	dir   string
	kafka string
	nodes map[string]*testbed.Server
	// client reaches the fronts through the balancer.
	client   *client.Client
	balancer *balancer
}

func startCluster(t *testing.T, b build) *cluster {
	c := &cluster{t: t, dir: t.TempDir(), nodes: make(map[string]*testbed.Server), balancer: new(balancer)}
	kafka, err := testbed.StartKafka(os.Getenv("TEST_KAFKA_JARS"), c.dir, 1)
	must(t, err)
	t.Cleanup(kafka.Stop)
	c.kafka = kafka.Addresses[0]
	c.client = &client.Client{URL: "http://balancer", HTTP: &http.Client{Transport: c.balancer}}
	for _, name := range allNodes {
		c.start(name, b)
	}
	for _, name := range allNodes {
		c.awaitInService(name)
	}
	return c
}

func (c *cluster) flags(name string) []string {
	flags := []string{
		"--name=" + name, "--data=" + filepath.Join(c.dir, name), "--kafka=" + c.kafka,
		// All share two cores in CI, so a healthy node can take seconds.
		"--index-timeout=20s", "--presence-interval=5s", "--presence-slack=1m", "--flow-timeout=5m", "--history=20m",
	}
	switch {
	case slices.Contains(fronts, name):
		return append(flags, "--roles=broker,frontend")
	case slices.Contains(workers, name):
		return append(flags, "--roles=partitioner,dispatcher,presence,latency")
	default:
		backups := "--backup=" + filepath.Join(c.dir, "backups")
		return append(flags, "--roles=indexer", "--replica-set="+name, "--blob-size=600", backups, "--backup-every=0")
	}
}

func (c *cluster) start(name string, b build, flags ...string) {
	c.t.Helper()
	node, err := testbed.Serve(b.binary, "serve", append(c.flags(name), flags...)...)
	must(c.t, err)
	c.nodes[name] = node
	c.t.Cleanup(func() {
		wasRunning := !node.Exited()
		node.Kill()
		if c.t.Failed() && (wasRunning || c.nodes[name] == node) {
			out := node.Output()
			c.t.Logf("%s:\n%s", name, out[max(len(out)-2000, 0):])
		}
	})
}

// awaitInService waits as the manual says, for /readyz, and then gives a front back to the balancer.
func (c *cluster) awaitInService(name string) {
	c.t.Helper()
	must(c.t, c.nodes[name].AwaitReady())
	if slices.Contains(fronts, name) {
		c.balancer.add(c.nodes[name].URL)
	}
}

func (c *cluster) stop(name string) {
	c.t.Helper()
	c.balancer.remove(c.nodes[name].URL)
	must(c.t, c.nodes[name].Stop())
}

// replace restarts a node as another build.
func (c *cluster) replace(name string, b build, flags ...string) {
	c.t.Helper()
	began := time.Now()
	c.stop(name)
	c.start(name, b, flags...)
	c.awaitInService(name)
	c.t.Logf("%s runs %s %q, after %.1f s", name, b.binary, flags, time.Since(began).Seconds())
}

func (c *cluster) backUp(name string) {
	c.t.Helper()
	must(c.t, c.client.Do(c.t.Context(), http.MethodPost, "/v1/admin/nodes/"+name+"/backup", nil, nil))
}

// rebuild starts an index node again with no index, and returns how many partitions it took from backups.
func (c *cluster) rebuild(name string, b build, flags ...string) float64 {
	c.t.Helper()
	c.stop(name)
	must(c.t, os.RemoveAll(filepath.Join(c.dir, name, "index")))
	c.start(name, b, flags...)
	c.awaitInService(name)
	restored, err := c.nodes[name].Metric("tideline_index_partition_moves_total", `move="restored"`)
	must(c.t, err)
	return restored
}

// awaitFormat waits until a new node announces a format level, and the nodes that the next one waits for.
func (c *cluster) awaitFormat(name string, level int, waitsFor ...string) {
	c.t.Helper()
	node := c.nodes[name]
	must(c.t, node.Await(func() error {
		var status admin.Status
		if err := node.Client().Do(c.t.Context(), http.MethodGet, "/v1/status", nil, &status); err != nil {
			return err
		}
		self := status.Nodes[slices.IndexFunc(status.Nodes, func(n membership.Node) bool { return n.Name == name })]
		if self.Format.Level != level || !slices.Equal(self.Format.WaitsFor, slices.Sorted(slices.Values(waitsFor))) {
			return fmt.Errorf("%s announces %+v, want level %d waiting for %q", name, *self.Format, level, waitsFor)
		}
		return nil
	}))
}

// A balancer sends each request to the next front in turn. It tries none again, so every failure shows.
type balancer struct {
	// mu guards the fields below. It is not held during a request.
	mu       sync.Mutex
	backends []*backend
	turn     int
}

type backend struct {
	host     string
	requests sync.WaitGroup // Those in flight, but for streams.
}

func (b *balancer) add(url string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.backends = append(b.backends, &backend{host: strings.TrimPrefix(url, "http://")})
}

// remove returns once the node has answered what it was asked. Its streams end when it stops.
func (b *balancer) remove(url string) {
	b.mu.Lock()
	i := slices.IndexFunc(b.backends, func(be *backend) bool { return "http://"+be.host == url })
	if i < 0 {
		b.mu.Unlock()
		return
	}
	removed := b.backends[i]
	b.backends = slices.Delete(b.backends, i, i+1)
	b.mu.Unlock()
	removed.requests.Wait()
}

func (b *balancer) RoundTrip(r *http.Request) (*http.Response, error) {
	b.mu.Lock()
	b.turn++
	chosen := b.backends[b.turn%len(b.backends)]
	chosen.requests.Add(1)
	b.mu.Unlock()
	defer chosen.requests.Done()

	r = r.Clone(r.Context())
	r.URL.Host = chosen.host
	r.Host = chosen.host
	response, err := http.DefaultTransport.RoundTrip(r)
	if err != nil || r.URL.Path == "/v1/stream" {
		return response, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	buffered := *response
	buffered.Body = io.NopCloser(strings.NewReader(string(body)))
	return &buffered, err
}
