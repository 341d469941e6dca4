package indexer

import (
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// apply applies a partition's records of one poll. If it can't apply them all, it halts the partition or stalls the
// node, and reports that the session must end.
func (s *session) apply(p int32, records []*kgo.Record) (ok bool) {
	if s.holding().halted.Has(p) {
		return false
	}
	if records[0].Offset < s.from[p] {
		if !s.recognize(p, records[0]) {
			return false
		}
		records = records[1:]
	}
	changes, count, tooNew := s.decode(p, records)
	err := s.commit(p, records[:count], changes)
	switch {
	case errors.Is(err, index.ErrCorrupt):
		s.halt(p, halt{cause: troubleDamaged, reason: err})
	case err != nil:
		s.storeFailed(err, entity.Range(p, p+1))
	case tooNew != nil:
		s.halt(p, halt{cause: troubleTooNew, reason: tooNew})
	default:
		return true
	}
	return false
}

// recognize compares the record before a partition's checkpoint with the one that was read there.
func (s *session) recognize(p int32, r *kgo.Record) bool {
	bookmark := &s.progress.partitions[p].bookmark
	if known := bookmark.Load(); known != nil && known.Contradicts(r) {
		s.suspect(p, fmt.Errorf("the log has another record at offset %d", r.Offset))
		return false
	}
	bookmark.Store(new(kafka.BookmarkAfter(r))) // A partition that was restored knows only the record's epoch.
	return true
}

// decode returns the changes in the first count records. It stops at one of a later format, since to pass over that
// would lose data.
func (s *session) decode(p int32, records []*kgo.Record) (changes []index.Logged, count int, tooNew error) {
	changes = make([]index.Logged, 0, len(records))
	for i, r := range records {
		if r.Value == nil || kafka.IsMarker(r) { // Tombstones are for Kafka's compaction alone.
			continue
		}
		c, err := change.Decode(r.Key, r.Value)
		if err == nil && c.Entity != "" && entity.Named(c.Entity).Partition != p {
			err = errors.New("it is not on its entity's partition")
		}
		switch {
		case errors.Is(err, change.ErrTooNew):
			return changes, i, fmt.Errorf("%s/%d offset %d: %w", s.topic, p, r.Offset, err)
		case err != nil:
			s.metrics.strays.Inc()
			s.config.Log.Warn("passing over a stray record; producers write to the input topics, never to this one",
				"topic", s.topic, "partition", p, "offset", r.Offset, "reason", err)
		default:
			changes = append(changes, index.Logged{Change: c, Offset: r.Offset})
		}
	}
	return changes, len(records), nil
}

// commit applies the changes of some records, and moves the partition past those.
func (s *session) commit(p int32, records []*kgo.Record, changes []index.Logged) error {
	if len(records) == 0 {
		return nil
	}
	last := records[len(records)-1]
	next := index.Checkpoint{TopicID: s.topicID, Offset: last.Offset + 1, Epoch: last.LeaderEpoch}
	if err := s.index.Apply(p, changes, next); err != nil {
		return fmt.Errorf("apply %s/%d: %w", s.topic, p, err)
	}
	state := &s.progress.partitions[p]
	state.bookmark.Store(new(kafka.BookmarkAfter(last)))
	raise(&state.position, next.Offset)
	s.voidPositionIfDiverged(p)
	// What a node reads to catch up has long been readable elsewhere.
	for i := 0; i < len(changes) && !s.config.IngestOnly; i++ {
		if key := changes[i].Sample(s.config.Tracker); key != 0 && changes[i].Offset >= s.progress.target(p) {
			s.config.Tracker.End(tracking.Feed, key, s.config.ReplicaSet, s.config.Now())
		}
	}
	s.metrics.applied.Add(float64(len(records)))
	return nil
}
