package processor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A record that can't be read is one of two things. A stray or damaged one will never be of use, so it is counted and
// passed over. One of a later format is good: to pass over it would lose it, and the checkpoint that followed would
// bury it. So its partition stops there, until the node is upgraded, the partition moves or the record is deleted.

// A refusal is the error of a partition that has stopped at a record of a later format.
type refusal struct {
	topic     string
	partition int32
	offset    int64
	reason    error
}

func (r *refusal) Error() string {
	return fmt.Sprintf("refusing the record at offset %d of %s/%d, and all after it; upgrade this node, "+
		"or delete that partition's records before offset %d: %v", r.offset, r.topic, r.partition, r.offset+1, r.reason)
}

// isGone reports whether Kafka is known to have deleted the record.
func (r *refusal) isGone(ctx context.Context, cluster *kafka.Cluster) bool {
	starts, ends, err := cluster.Bounds(ctx, r.topic)
	return err == nil && (r.offset < starts[r.partition] || r.offset >= ends[r.partition])
}

// warnEvery is how often a partition logs what it passes over.
const warnEvery = time.Minute

// passOver takes the outcome of reading a record or one of its items. It returns an error if the partition must stop.
func (t *task[P]) passOver(r *kgo.Record, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, keyed.ErrLaterFormat) {
		return &refusal{topic: r.Topic, partition: r.Partition, offset: r.Offset, reason: err}
	}
	t.unreadable.WithLabelValues(r.Topic).Inc()
	if now := t.Now(); now.Sub(t.warned) >= warnEvery {
		t.warned = now
		t.Log.Warn("passing over a record that can't be read; tideline_pipeline_unreadable_total counts any more",
			"topic", r.Topic, "partition", r.Partition, "offset", r.Offset, "reason", err)
	}
	return nil
}
