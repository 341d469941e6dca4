package history

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/kafka"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestACopyFitsOnlyTheLogThatItWasMadeFrom(t *testing.T) {
	broker := must(kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "t")))
	defer broker.Close()
	config := kafka.Config{Brokers: broker.ListenAddrs(), Log: slog.New(slog.DiscardHandler)}
	cluster := must(kafka.Connect(t.Context(), config))
	defer cluster.Close()
	producer := must(cluster.Producer("test", kgo.DefaultProduceTopic("t")))
	defer producer.Close()

	// The log has the offsets 2 to 3 from epoch 0, and 4 to 5 from epoch 1.
	for offset := range 6 {
		if offset == 4 {
			must(0, broker.MoveTopicPartition("t", 0, 0))
		}
		must(producer.ProduceSync(t.Context(), kgo.StringRecord(fmt.Sprint(offset))).First())
	}
	must(0, broker.DeleteRecords("t", 0, 2))
	id := must(cluster.TopicID(t.Context(), "t"))
	at := func(offset int64, epoch int32, bookmark *kafka.Bookmark) Position {
		return Position{Checkpoint: index.Checkpoint{TopicID: id, Offset: offset, Epoch: epoch}, Bookmark: bookmark}
	}
	after := func(offset int64, epoch int32, value string) *kafka.Bookmark {
		return new(kafka.BookmarkAfter(&kgo.Record{Offset: offset, LeaderEpoch: epoch, Value: []byte(value)}))
	}
	for name, c := range map[string]struct {
		position Position
		want     string
	}{
		"its last record is there":         {at(6, 1, after(5, 1, "5")), "proven"},
		"of an earlier leader":             {at(4, 0, after(3, 0, "3")), "proven"},
		"only an earlier record is known":  {at(6, 1, after(3, 0, "3")), "fits"},
		"only the epoch is known":          {at(4, 0, nil), "fits"},
		"not even that":                    {at(5, -1, nil), "fits"},
		"its last record has been removed": {at(2, 0, after(1, 0, "1")), "fits"},
		"beyond the end":                   {at(7, 1, nil), "the log ends at 6"},
		"before the start":                 {at(1, 0, nil), "the log now starts at 2"},
		"beyond its epoch's end":           {at(5, 0, nil), "written other records from offset 4 on"},
		"of an epoch that was lost":        {at(3, 7, nil), "another record at 2"},
		"with another last record":         {at(6, 1, after(5, 1, "lost")), "another record at 5"},
		"with another earlier record":      {at(6, 1, after(4, 1, "lost")), "another record at 4"},
		"from another topic":               {Position{Checkpoint: index.Checkpoint{Offset: 4}}, "another topic"},
	} {
		report := must(Against(cluster, "t")(t.Context(), map[int32]Position{0: c.position}))
		got := "fits"
		if misfit := report.Misfits[0]; misfit != nil {
			got = misfit.Error()
		} else if report.Proven.Has(0) {
			got = "proven"
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
