package indexer

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// An applier turns records of the timelines topic into changes of the index. It has no state of its own, so jobs for
// different partitions use it at the same time.
type applier struct {
	topic      string
	index      *index.Index
	partitions *partitionTable
	progress   *progress
	halts      *halts
	health     *storeHealth
	tracker    *tracking.Tracker
	replicaSet string
	ingestOnly bool
	counters   *counters
	now        func() time.Time
	log        *slog.Logger
}

// apply applies a partition's records of one poll, for a session that began at the given checkpoint. If it can't apply
// them all, the partition is halted or the node stalled, and the session must end.
func (a *applier) apply(partition int32, from index.Checkpoint, records []*kgo.Record) (complete bool) {
	if a.partitions.state().Halted.Has(partition) {
		return false
	}
	if records[0].Offset < from.Offset {
		if err := a.checkBookmark(partition, records[0]); err != nil {
			a.halts.suspect(partition, err)
			return false
		}
		records = records[1:]
	}

	changes, count, tooNew := a.decode(partition, records)
	err := a.commit(partition, from.TopicID, records[:count], changes)
	switch {
	case errors.Is(err, index.ErrCorrupt):
		a.halts.halt(partition, halt{cause: troubleDamaged, reason: err})
	case errors.Is(err, change.ErrTooNew):
		a.halts.halt(partition, halt{cause: troubleTooNew, reason: err})
	case err != nil:
		a.health.writeFailed(err, only(partition))
	case tooNew != nil:
		a.halts.halt(partition, halt{cause: troubleTooNew, reason: tooNew})
	default:
		return true
	}
	return false
}

// checkBookmark compares the record before a partition's checkpoint with the one that was read there.
func (a *applier) checkBookmark(partition int32, record *kgo.Record) error {
	bookmark := &a.progress.of(partition).bookmark
	if known := bookmark.Load(); known != nil && known.Contradicts(record) {
		return fmt.Errorf("the log has another record at offset %d", record.Offset)
	}
	// A partition that was restored has known only the record's epoch so far.
	bookmark.Store(new(kafka.BookmarkAfter(record)))
	return nil
}

// decode returns the changes in the first count records. It stops at one of a later format, since to pass over that
// would lose data.
func (a *applier) decode(partition int32, records []*kgo.Record) (changes []index.Logged, count int, tooNew error) {
	changes = make([]index.Logged, 0, len(records))
	for i, record := range records {
		if record.Value == nil || kafka.IsMarker(record) { // Tombstones are for Kafka's compaction alone.
			continue
		}
		decoded, err := change.Decode(record.Key, record.Value)
		switch {
		case errors.Is(err, change.ErrTooNew):
			return changes, i, fmt.Errorf("%s/%d offset %d: %w", a.topic, partition, record.Offset, err)
		case err != nil:
			a.passOver(record, err)
		case decoded.Entity != "" && entity.Named(decoded.Entity).Partition != partition:
			a.passOver(record, errors.New("it is not on its entity's partition"))
		default:
			changes = append(changes, index.Logged{Change: decoded, Offset: record.Offset})
		}
	}
	return changes, len(records), nil
}

func (a *applier) passOver(stray *kgo.Record, reason error) {
	a.counters.strays.Inc()
	a.log.Warn("passing over a stray record; producers write to the input topics, never to this one",
		"topic", a.topic, "partition", stray.Partition, "offset", stray.Offset, "reason", reason)
}

// commit applies the changes of some records, and moves the partition past those records.
func (a *applier) commit(partition int32, topicID [16]byte, records []*kgo.Record, changes []index.Logged) error {
	if len(records) == 0 {
		return nil
	}
	last := records[len(records)-1]
	next := index.Checkpoint{TopicID: topicID, Offset: last.Offset + 1, Epoch: last.LeaderEpoch}
	if err := a.index.Apply(partition, changes, next); err != nil {
		return fmt.Errorf("apply %s/%d: %w", a.topic, partition, err)
	}
	current := a.progress.of(partition)
	current.bookmark.Store(new(kafka.BookmarkAfter(last)))
	raise(&current.position, next.Offset)
	a.halts.resetPositionIfDiverged(partition)
	if !a.ingestOnly {
		a.trackLatency(changes, current.target.Load())
	}
	a.counters.applied.Add(float64(len(records)))
	return nil
}

// trackLatency reports that the sampled changes have become readable. It leaves out those before the partition's
// target, since what a node reads to catch up has long been readable elsewhere.
func (a *applier) trackLatency(changes []index.Logged, target int64) {
	for i := range changes {
		if changes[i].Offset < target {
			continue
		}
		if key := changes[i].Sample(a.tracker); key != 0 {
			a.tracker.End(tracking.Feed, key, a.replicaSet, a.now())
		}
	}
}
