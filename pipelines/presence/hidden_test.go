package presence

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

func TestTheExportSkipsAStrayRecordButNotALaterFormat(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	topics := kfake.SeedTopics(1, kafka.Heartbeats, kafka.HeartbeatsByMember, kafka.Presence)
	broker := kfake.MustCluster(kfake.NumBrokers(1), topics)
	defer broker.Close()
	config := kafka.Config{Brokers: broker.ListenAddrs(), Log: slog.New(slog.DiscardHandler)}
	cluster, err := kafka.Connect(t.Context(), config)
	must(err)
	defer cluster.Close()
	producer, err := cluster.Producer("test", kgo.DefaultProduceTopic(kafka.HeartbeatsByMember))
	must(err)
	defer producer.Close()
	list := hiddenList{cluster: cluster}

	batch := keyed.NewBatch(kafka.HeartbeatsByMember, 1)
	batch.Add("ann", keyed.Origin{}, signal{member: "ann", action: hide, at: 1}.append(nil))
	must(producer.ProduceSync(t.Context(), kgo.StringRecord(`{"member":"bob"}`), batch.Records()[0]).FirstErr())
	chosen, err := list.read(t.Context())
	must(err)
	if ann := chosen["ann"]; ann == nil || !ann.hidden {
		t.Errorf("ann's choice is %+v", ann)
	}

	must(producer.ProduceSync(t.Context(), kgo.StringRecord("\x02later")).FirstErr())
	if _, err := list.read(t.Context()); !errors.Is(err, keyed.ErrLaterFormat) {
		t.Errorf("with a record that may hold a choice, got %v", err)
	}
}
