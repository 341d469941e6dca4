package kafka

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kversion"
)

// A testCluster is a broker in the test's process, and a cluster that is connected to it.
type testCluster struct {
	*Cluster
	t       *testing.T
	broker  *kfake.Cluster
	options []kfake.Opt
	dir     string
	output  logBuffer
}

func newTestCluster(t *testing.T, options ...kfake.Opt) *testCluster {
	c := &testCluster{t: t, dir: t.TempDir()}
	c.options = append([]kfake.Opt{kfake.NumBrokers(1), kfake.DataDir(c.dir)}, options...)
	c.broker = kfake.MustCluster(c.options...)
	t.Cleanup(func() { c.broker.Close() })
	log := slog.New(slog.NewTextHandler(&c.output, nil))
	var err error
	c.Cluster, err = Connect(t.Context(), Config{Brokers: c.broker.ListenAddrs(), Log: log})
	c.must(err)
	t.Cleanup(func() {
		c.Close()
		if t.Failed() {
			t.Log(c.output.String())
		}
	})
	return c
}

func (c *testCluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// context ends when the test has waited for too long.
func (c *testCluster) context() context.Context {
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	c.t.Cleanup(cancel)
	return ctx
}

// write produces records as another program would, each to the partition that it names.
func (c *testCluster) write(records []*kgo.Record, options ...kgo.Opt) {
	c.t.Helper()
	options = append(options, kgo.SeedBrokers(c.broker.ListenAddrs()...))
	options = append(options, kgo.RecordPartitioner(kgo.ManualPartitioner()))
	client, err := kgo.NewClient(options...)
	c.must(err)
	defer client.Close()
	c.must(client.ProduceSync(c.context(), records...).FirstErr())
}

// withoutTopicIDs makes a broker speak as Kafka 2.7 does.
var withoutTopicIDs = kfake.MaxVersions(kversion.V2_7_0())

// send writes values to a topic's first partition.
func (c *testCluster) send(topic string, values ...string) {
	c.t.Helper()
	var records []*kgo.Record
	for _, value := range values {
		records = append(records, &kgo.Record{Topic: topic, Key: []byte(value), Value: []byte(value)})
	}
	c.write(records)
}

// restart stops the broker, calls meanwhile, and starts it again at the same address.
func (c *testCluster) restart(meanwhile func()) {
	address, err := netip.ParseAddrPort(c.broker.ListenAddrs()[0])
	c.must(err)
	c.broker.Close()
	meanwhile()
	c.broker, err = kfake.NewCluster(append(c.options, kfake.Ports(int(address.Port())))...)
	c.must(err)
}

// saveLog returns a function that makes Kafka lose all that the topic t is given from now on.
// It then writes some values there before any other client can look, as happens when producers are quicker.
func (c *testCluster) saveLog() (loseTail func(refill ...string)) {
	files := filepath.Join(c.dir, "partitions", "t-0")
	saved := c.t.TempDir()
	c.restart(func() { c.must(os.CopyFS(saved, os.DirFS(files))) })
	return func(refill ...string) {
		c.restart(func() {
			c.must(os.RemoveAll(files))
			c.must(os.CopyFS(files, os.DirFS(saved)))
			hidden := &testCluster{t: c.t, broker: kfake.MustCluster(c.options...)}
			defer hidden.broker.Close()
			hidden.send("t", refill...)
		})
	}
}

// await returns once done does.
func (c *testCluster) await(what string, done func() bool) {
	c.t.Helper()
	ctx := c.context()
	backoff := Backoff{Max: 20 * time.Millisecond}
	for !done() {
		if backoff.Wait(ctx) != nil {
			c.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (c *testCluster) trouble(cause string) string { return c.Troubles().Raised()[cause] }

// losses returns how many offsets have been reported as lost.
func (c *testCluster) losses() (sum float64) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(c.Losses())
	families, err := registry.Gather()
	c.must(err)
	for _, family := range families {
		for _, metric := range family.Metric {
			sum += metric.Counter.GetValue()
		}
	}
	return sum
}

// numbered returns n values that start with a prefix.
func numbered(prefix string, n int) (values []string) {
	for i := range n {
		values = append(values, fmt.Sprint(prefix, i))
	}
	return values
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
