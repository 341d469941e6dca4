package monitor

import (
	"log/slog"
	"maps"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

func TestLagAndReplicaSetsAreMeasuredWhenTheirNodesAreGone(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	broker := kfake.MustCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "orders", kafka.Tracking))
	defer broker.Close()
	config := kafka.Config{Brokers: broker.ListenAddrs(), Log: slog.New(slog.DiscardHandler)}
	cluster, err := kafka.Connect(t.Context(), config)
	must(err)
	defer cluster.Close()
	must(cluster.EnsureTopics(t.Context()))
	producer, err := cluster.Producer("test")
	must(err)
	defer producer.Close()
	for _, topic := range []string{kafka.Activities, "orders", "orders", "orders", kafka.Tracking} {
		must(producer.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Value: []byte("{}")}).FirstErr())
	}
	var commits kadm.Offsets
	commits.AddOffset("orders", 0, 1, -1)
	must(kadm.NewClient(producer).CommitAllOffsets(t.Context(), kafka.PartitionerGroup, commits))

	now := time.Unix(1e9, 0)
	registry := prometheus.NewRegistry()
	nodes := []membership.Node{
		{Index: &membership.Index{ReplicaSet: "a", Serving: entity.Everywhere}},
		{Index: &membership.Index{ReplicaSet: "b", Serving: entity.Everywhere}, Inputs: []string{"ord*"}},
	}
	m := New(Config{
		Kafka:    cluster,
		Shuffles: []string{kafka.Tracking},
		Nodes:    func() []membership.Node { return nodes },
		Now:      func() time.Time { return now },
		Metrics:  registry,
	})
	expect := func(metric string, want map[string]float64) {
		t.Helper()
		m.measure(t.Context())
		families, err := registry.Gather()
		must(err)
		got := make(map[string]float64)
		for _, family := range families {
			for _, series := range family.Metric {
				if family.GetName() == metric {
					got[series.Label[0].GetValue()] = series.Gauge.GetValue()
				}
			}
		}
		if !maps.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", metric, got, want)
		}
	}
	// Tracking has a record too, but the cluster has never had that role.
	lag := map[string]float64{kafka.PartitionerGroup: 3}
	expect("tideline_group_lag", lag)
	expect("tideline_replica_set_partitions", map[string]float64{"a": 720, "b": 720})

	nodes[1].Silent = true
	expect("tideline_group_lag", lag)
	expect("tideline_replica_set_partitions", map[string]float64{"a": 720, "b": 0})
	nodes = nodes[:1]
	expect("tideline_replica_set_partitions", map[string]float64{"a": 720, "b": 0})
	now = now.Add(rememberFor + time.Second)
	expect("tideline_replica_set_partitions", map[string]float64{"a": 720})
}
