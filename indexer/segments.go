package indexer

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	rollKey = "\x00Troll"
	// rollsPerLag is how many records are written within the lag, so text stays at most that share of it longer.
	rollsPerLag = 7
	// firstRoll is soon, since the node can't know how long ago the last one was.
	firstRoll = 10 * time.Minute
)

// A segmentRoller lets Kafka compact the partitions that are quiet.
//
// Kafka never compacts a partition's newest segment, and starts a new one only when a record arrives. So in a partition
// that falls quiet after a delete, the deleted text stays, whatever max.compaction.lag.ms says.
//
// The roller therefore writes a record to each partition several times within that lag. It is a tombstone for a key
// that nothing has, which every release passes over, and which compaction removes in its turn. Its writer belongs to
// the goroutine of [segmentRoller.run].
type segmentRoller struct {
	topic      *timelinesTopic
	writer     *topicWriter
	partitions *partitionTable
	progress   *progress
	troubles   *trouble.Board
	now        func() time.Time
	log        *slog.Logger
}

func (r *segmentRoller) run(ctx context.Context) {
	defer r.writer.close()
	due := r.now().Add(min(r.interval(ctx), firstRoll))
	for r.partitions.awaitReady(ctx, due) == nil {
		_ = retryReportingErrors(ctx, r.troubles, troubleQuietPartitions, func() error { return r.roll(ctx) })
		due = r.now().Add(r.interval(ctx))
	}
}

// roll writes to each following partition that has ever had a record.
func (r *segmentRoller) roll(ctx context.Context) error {
	var records []*kgo.Record
	for partition, position := range r.progress.positions(r.partitions.state().Following) {
		if position > 0 {
			records = append(records, &kgo.Record{Partition: partition, Key: []byte(rollKey)})
		}
	}
	if err := r.writer.write(ctx, records); err != nil {
		return fmt.Errorf("deleted text stays in quiet partitions: %w", err)
	}
	return nil
}

// interval asks Kafka each time, since an operator may change the topic's lag.
func (r *segmentRoller) interval(ctx context.Context) time.Duration {
	lag, err := r.topic.cluster.MaxCompactionLag(ctx, r.topic.name)
	if err != nil && ctx.Err() == nil {
		r.log.Warn("could not read max.compaction.lag.ms, and takes it to be the usual",
			"topic", r.topic.name, "err", err)
	}
	if err != nil || lag > kafka.UsualCompactionLag {
		lag = kafka.UsualCompactionLag
	}
	return max(lag/rollsPerLag, time.Second)
}
