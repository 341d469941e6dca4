package kafka

import (
	"log/slog"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestSkipHoleStopsAtTheNextRecord(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	broker := kfake.MustCluster(kfake.NumBrokers(1))
	defer broker.Close()
	c, err := Connect(t.Context(), Config{Brokers: broker.ListenAddrs(), Log: slog.New(slog.DiscardHandler)})
	must(err)
	defer c.Close()
	must(c.create(t.Context(), Topic{"t", 1, TopicConfigs{"cleanup.policy": "compact"}}))
	for _, key := range []string{"a", "b", "c", "c", "c", "a", "d"} {
		must(c.client.ProduceSync(t.Context(), &kgo.Record{Topic: "t", Key: []byte(key), Value: []byte("v")}).FirstErr())
	}
	broker.Compact() // It leaves the offsets 1, 4, 5 and 6.
	for from, want := range []int64{1, 1, 4, 4, 4, 5, 6, 7, 8} {
		if got := c.SkipHole(t.Context(), "t", 0, int64(from)); got != want {
			t.Errorf("from %d: got %d, want %d", from, got, want)
		}
	}
}
