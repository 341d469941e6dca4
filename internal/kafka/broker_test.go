package kafka

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A rig is a broker in the test's process, and a cluster that is connected to it.
type rig struct {
	*Cluster
	t      *testing.T
	broker *kfake.Cluster
	output logBuffer
}

func newRig(t *testing.T, options ...kfake.Opt) *rig {
	r := &rig{t: t, broker: kfake.MustCluster(append([]kfake.Opt{kfake.NumBrokers(1)}, options...)...)}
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
	options = append(options, kgo.SeedBrokers(r.config.Brokers...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	client, err := kgo.NewClient(options...)
	r.must(err)
	defer client.Close()
	r.must(client.ProduceSync(r.context(), records...).FirstErr())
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
