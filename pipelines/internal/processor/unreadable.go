package processor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A record that can't be read is one of two things. A stray or damaged record will never be of use, so it is counted
// and skipped. A record of a later format is good. To skip it would lose it, because the commit and the checkpoint
// that follow would tell every successor to start beyond it. So its partition stops there, until the node is upgraded,
// the partition moves or the record is deleted.

// warnEvery is how often a task logs what it skips, at most.
const warnEvery = time.Minute

// A laterFormatError names the record of a later format at which a task has stopped.
type laterFormatError struct {
	topic     string
	partition int32
	offset    int64
	reason    error
}

func (e *laterFormatError) Error() string {
	return fmt.Sprintf("refusing the record at offset %d of %s/%d, and all after it; upgrade this node, "+
		"or delete that partition's records before offset %d: %v", e.offset, e.topic, e.partition, e.offset+1, e.reason)
}

// skipOrBlock takes the reason why a record, or one of its items, can't be read.
// It returns nil if the task may go on without it.
func (t *Task[P]) skipOrBlock(record *kgo.Record, reason error) error {
	if errors.Is(reason, keyed.ErrLaterFormat) {
		return &laterFormatError{
			topic:     record.Topic,
			partition: record.Partition,
			offset:    record.Offset,
			reason:    reason,
		}
	}
	t.config.OnUnreadable(record.Topic)
	if now := t.config.Now(); now.Sub(t.lastWarning) >= warnEvery {
		t.lastWarning = now
		t.config.Log.Warn(
			"passing over a record that can't be read; tideline_pipeline_unreadable_total counts any more",
			"topic", record.Topic, "partition", record.Partition, "offset", record.Offset, "reason", reason)
	}
	return nil
}

// checkBlocker does the work of the state Blocked. The task starts again only if Kafka says that the record is gone.
func (t *Task[P]) checkBlocker(ctx context.Context) error {
	first, end, err := t.config.Client.Bounds(ctx, t.blocker.topic)
	inLog := first <= t.blocker.offset && t.blocker.offset < end
	if err != nil || inLog {
		t.config.OnTrouble(t.blocker)
		return t.blocker
	}
	t.blocker = nil
	t.setState(Created)
	return nil
}
