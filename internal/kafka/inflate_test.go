package kafka

import (
	"bytes"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestAPollIsBoundedByItsInflatedSize(t *testing.T) {
	const (
		partitions, each = 6, 100
		limit, batch     = 1 << 20, 128 << 10
	)
	for name, tc := range map[string]struct {
		codec   kgo.CompressionCodec
		brokers int
	}{
		"zstd":             {codec: kgo.ZstdCompression(), brokers: 1},
		"snappy":           {codec: kgo.SnappyCompression(), brokers: 1},
		"lz4 on 3 brokers": {codec: kgo.Lz4Compression(), brokers: 3},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newTestCluster(t, kfake.NumBrokers(tc.brokers), kfake.SeedTopics(partitions, "t"))
			c.config.FetchBytes = limit
			value := bytes.Repeat([]byte("a"), 20_000)
			var records []*kgo.Record
			for i := range int32(partitions * each) {
				records = append(records, &kgo.Record{Topic: "t", Partition: i % partitions, Value: value})
			}
			c.write(records, kgo.ProducerBatchCompression(tc.codec), kgo.ProducerBatchMaxBytes(batch))

			consumer, err := c.Consumer("test", kgo.ConsumeTopics("t"))
			c.must(err)
			defer consumer.Close()
			ctx := c.context()
			var next [partitions]int64
			for read := 0; read < len(records); {
				fetches := consumer.PollFetches(ctx)
				c.must(fetches.Err())
				// Brokers that answer before the others are known get more than their share.
				if size := fetches.NumRecords() * len(value); size > min(tc.brokers, 2)*limit+tc.brokers*batch {
					t.Fatalf("one poll has %d bytes", size)
				}
				for record := range fetches.RecordsAll() {
					if want := next[record.Partition]; record.Offset != want {
						t.Fatalf("partition %d: got offset %d, want %d", record.Partition, record.Offset, want)
					}
					next[record.Partition]++
					read++
				}
			}
		})
	}
}
