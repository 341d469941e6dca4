//go:build upgrade

package upgrade

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func TestANodeOnItsEmbeddedBrokerIsUpgradedAndRolledBack(t *testing.T) {
	ctx := t.Context()
	data := "--data=" + t.TempDir()
	load := new(feedLoad)
	var node *testbed.Server
	run := func(b build, flags ...string) {
		t.Helper()
		var err error
		node, err = testbed.Serve(b.binary, "serve", append(flags, data)...)
		must(t, err)
		t.Cleanup(node.Kill)
		must(t, node.AwaitReady())
		load.client = node.Client()
	}
	work := func() {
		t.Helper()
		for range 5 {
			must(t, load.step(ctx))
		}
	}
	exportedFeatures := func() string {
		t.Helper()
		var lines strings.Builder
		path := "/v1/admin/nodes/" + node.Node + "/export?kind=features&partitions=0-719"
		must(t, load.client.Do(ctx, http.MethodPost, path, nil, &lines))
		return lines.String()
	}

	run(released)
	must(t, load.client.Do(ctx, http.MethodPut, "/v1/models/by-number", []byte(byNumber), nil))
	producer, err := kgo.NewClient(kgo.SeedBrokers(node.Kafka), kgo.DefaultProduceTopic("tideline.features"))
	must(t, err)
	defer producer.Close()
	orphan := &kgo.Record{
		Value:     []byte(`{"entity": "ann", "id": "absent", "values": {"likes": 1}}`),
		Timestamp: time.Now().Add(-48 * time.Hour),
	}
	must(t, producer.ProduceSync(ctx, orphan).FirstErr())
	work()
	node.Kill()

	run(current, hold)
	work()
	must(t, node.Stop())

	run(released)
	work()
	must(t, node.Stop())

	run(current)
	awaitMetric(t, node, "tideline_format_level", 2)
	work()
	awaitMigrated(t, node)
	if got := exportedFeatures(); !strings.Contains(got, "absent") {
		t.Errorf("the features of the absent activity are missing from:\n%s", got)
	}
	must(t, node.Stop())
	mustRefuse(t, released, "the index has format version 2", data)

	// The migration has listed what the release stored, so retention now finds it.
	run(current, "--retention=1d")
	must(t, node.Await(func() error {
		if got := exportedFeatures(); got != "" {
			return fmt.Errorf("these have not expired:\n%s", got)
		}
		return nil
	}))
}
