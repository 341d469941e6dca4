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

// A rig is a broker in the test's process, and a cluster that is connected to it.
type rig struct {
	*Cluster
	t       *testing.T
	broker  *kfake.Cluster
	options []kfake.Opt
	dir     string
	output  logBuffer
}

func newRig(t *testing.T, options ...kfake.Opt) *rig {
	r := &rig{t: t, dir: t.TempDir()}
	r.options = append([]kfake.Opt{kfake.NumBrokers(1), kfake.DataDir(r.dir)}, options...)
	r.broker = kfake.MustCluster(r.options...)
	t.Cleanup(func() { r.broker.Close() })
	log := slog.New(slog.NewTextHandler(&r.output, nil))
	var err error
	r.Cluster, err = Connect(t.Context(), Config{Brokers: r.broker.ListenAddrs(), Log: log})
	r.must(err)
	t.Cleanup(func() {
		r.Close()
		if t.Failed() {
			t.Log(r.output.String())
		}
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// context ends when the test has waited for too long.
func (r *rig) context() context.Context {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	r.t.Cleanup(cancel)
	return ctx
}

// write produces records as another program would, each to the partition that it names.
func (r *rig) write(records []*kgo.Record, options ...kgo.Opt) {
	r.t.Helper()
	options = append(options, kgo.SeedBrokers(r.broker.ListenAddrs()...))
	options = append(options, kgo.RecordPartitioner(kgo.ManualPartitioner()))
	client, err := kgo.NewClient(options...)
	r.must(err)
	defer client.Close()
	r.must(client.ProduceSync(r.context(), records...).FirstErr())
}

// withoutTopicIDs makes a broker speak as Kafka 2.7 does.
var withoutTopicIDs = kfake.MaxVersions(kversion.V2_7_0())

// send writes values to a topic's first partition.
func (r *rig) send(topic string, values ...string) {
	r.t.Helper()
	var records []*kgo.Record
	for _, value := range values {
		records = append(records, &kgo.Record{Topic: topic, Key: []byte(value), Value: []byte(value)})
	}
	r.write(records)
}

// restart stops the broker, calls meanwhile, and starts it again at the same address.
func (r *rig) restart(meanwhile func()) {
	address, err := netip.ParseAddrPort(r.broker.ListenAddrs()[0])
	r.must(err)
	r.broker.Close()
	meanwhile()
	r.broker, err = kfake.NewCluster(append(r.options, kfake.Ports(int(address.Port())))...)
	r.must(err)
}

// mark returns a function that makes Kafka lose all that the topic t is given from now on.
// It then writes some values there before any other client can look, as happens when producers are quicker.
func (r *rig) mark() (loseTail func(refill ...string)) {
	files := filepath.Join(r.dir, "partitions", "t-0")
	saved := r.t.TempDir()
	r.restart(func() { r.must(os.CopyFS(saved, os.DirFS(files))) })
	return func(refill ...string) {
		r.restart(func() {
			r.must(os.RemoveAll(files))
			r.must(os.CopyFS(files, os.DirFS(saved)))
			hidden := &rig{t: r.t, broker: kfake.MustCluster(r.options...)}
			defer hidden.broker.Close()
			hidden.send("t", refill...)
		})
	}
}

// await returns once done does.
func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	ctx := r.context()
	backoff := Backoff{Max: 20 * time.Millisecond}
	for !done() {
		if backoff.Wait(ctx) != nil {
			r.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (r *rig) trouble(cause string) string { return r.Troubles().Raised()[cause] }

// losses returns how many offsets have been reported as lost.
func (r *rig) losses() (sum float64) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(r.Losses())
	families, err := registry.Gather()
	r.must(err)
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
