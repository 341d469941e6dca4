package processor

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// How a shuffle's repeats are told
//
// A shuffle writes the items of a poll, and commits the poll afterwards. If it crashes in between, or loses its
// partitions, or the write fails halfway, the records are copied again. So the keyed topic can have an item twice.
// Kafka's idempotent producer is no help, since the second copy is a new write, and often another process's.
//
// The shuffle does not prevent repeats. It labels each item with its origin, so that the reader can drop them:
//
//	source    a hash of the topic's name and id, plus the partition
//	sequence  the record's offset times 256, plus the number of items that the record has given before this one
//	stamp     the record's timestamp and leader epoch
//
// The reader remembers the highest sequence that it has taken from each source, and drops an item that is not above
// it. That number is its mark. Package keyed has the code, and explains the stamp. One mark for each source is enough
// because of two invariants:
//
//   - An origin depends on the record, and not on who copies it or when. Every copy of an item has the same sequence.
//   - In each keyed partition, the first copies of a source's items are in the order of their sequences. A shuffle
//     reads in order and starts at a commit, before which all has been written. It has one batch in flight, and the
//     first record of it that fails ends the rest. So even two shuffles that copy the same partition at once each
//     write an item only after Kafka has all that come before it.
//
// The marks are part of a processor's state, and must be restored with the rest. If they were ahead of the state,
// they would drop items whose effect is lost. That is why the runtime leaves them to the processor.
//
// To drop repeats by their content is tempting, since it needs no labels. But two events may be equal and both real,
// and the reader would have to remember every item for as long as a shuffle can be down.

const (
	// itemsPerRecordBits leaves room in a sequence for the 256 items that one record may give.
	itemsPerRecordBits = 8
	// maxPoll is how many records a shuffle copies at once.
	maxPoll = 1 << 15
	// stuckAfter is how long one poll may take to copy before the shuffle counts as stuck.
	stuckAfter = 15 * time.Second
)

// A Sink takes what a shuffle makes.
type Sink interface {
	// Topic returns the topic that the sink writes, or "" if that is not in our Kafka.
	Topic() string
	NewBatch() *keyed.Batch
	// Write returns once the batch is stored. No record of it may be stored behind one that has failed.
	Write(context.Context, *keyed.Batch) error
}

// A Shuffle copies some topics to a sink, at least once and in order. It keeps no state but its group's commits.
// It belongs to the goroutine that calls [Shuffle.Run], and others may call only [Shuffle.Stuck].
type Shuffle struct {
	Env Environment
	// Group is the consumer group, without the prefix.
	Group string
	Sink  Sink
	// Translate emits a record's items. A record for which it returns an error becomes a dead letter.
	Translate func(*Input) error
	// Admit, if not nil, sees each poll first, and may hold it up. If it returns false, the poll is skipped.
	Admit func(context.Context, kgo.Fetches) bool
	// Timed names a topic whose records get their true [Input.Arrival].
	Timed string

	records *prometheus.CounterVec
	// busySince is when the poll that is being copied came, in Unix nanoseconds, or 0.
	busySince atomic.Int64
}

// Run works on some topics until the context ends. It may then be run again, on others.
func (s *Shuffle) Run(ctx context.Context, topics ...string) error {
	s.registerMetrics()
	deadLetters, err := s.Env.Kafka.DeadLetterWriter(s.Group)
	if err != nil {
		return err
	}
	defer deadLetters.Close()
	arrivals := new(arrivalClock)
	if s.Timed != "" {
		stop := arrivals.watch(ctx, s.Env, s.Timed)
		defer stop()
	}
	group, err := s.Env.Kafka.Join(kafka.Membership{
		Group:    s.Group,
		Instance: s.Env.Roster.Name(),
		Topics:   topics,
		Output:   s.Sink.Topic(),
		Metrics:  s.Env.Metrics,
	})
	if err != nil {
		return err
	}
	defer group.Leave()

	handle := func(ctx context.Context, fetches kgo.Fetches) error {
		if s.Admit != nil && !s.Admit(ctx, fetches) {
			return ctx.Err()
		}
		return s.copyPoll(ctx, fetches, arrivals, deadLetters)
	}
	for ctx.Err() == nil {
		if err := group.Process(ctx, maxPoll, handle); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// Stuck reports whether the sink has held up one poll for a long time.
func (s *Shuffle) Stuck() bool {
	since := s.busySince.Load()
	return since != 0 && s.Env.Now().Sub(time.Unix(0, since)) > stuckAfter
}

func (s *Shuffle) registerMetrics() {
	if s.records != nil {
		return // An earlier run has.
	}
	s.records = promauto.With(s.Env.Metrics).NewCounterVec(prometheus.CounterOpts{
		Name:        "tideline_pipeline_records_total",
		Help:        "Records that a pipeline has read, by whether they were accepted or refused.",
		ConstLabels: prometheus.Labels{"group": s.Group},
	}, []string{"outcome"})
}

// copyPoll returns once Kafka has all that the records of a poll turn into.
func (s *Shuffle) copyPoll(
	ctx context.Context, fetches kgo.Fetches, arrivals *arrivalClock, deadLetters *kafka.DeadLetterWriter,
) error {
	s.busySince.Store(s.Env.Now().UnixNano())
	defer s.busySince.Store(0)
	result := s.translatePoll(ctx, fetches, arrivals)
	if ctx.Err() != nil {
		return ctx.Err() // A wait for a schema may have been cut short, which is no reason to refuse a record.
	}
	if err := s.Sink.Write(ctx, result.batch); err != nil {
		return err
	}
	s.records.WithLabelValues("accepted").Add(float64(result.accepted))
	s.records.WithLabelValues("refused").Add(float64(len(result.refusals)))
	return deadLetters.Write(ctx, result.refusals)
}

// A translation is what the records of one poll have turned into.
type translation struct {
	batch    *keyed.Batch
	accepted int
	refusals []kafka.Refusal
}

func (s *Shuffle) translatePoll(ctx context.Context, fetches kgo.Fetches, arrivals *arrivalClock) translation {
	now := s.Env.Now()
	result := translation{batch: s.Sink.NewBatch()}
	in := &Input{
		batch:  result.batch,
		decode: func(value []byte) ([]byte, error) { return s.Env.Decoder.JSON(ctx, value) },
	}
	fetches.EachTopic(func(topic kgo.FetchTopic) {
		// With the id in it, the records of a topic that is created anew don't look like repeats of the old one's.
		topicHash := xxhash.Sum64String(topic.Topic + string(topic.TopicID[:]))
		for _, record := range topic.Records() {
			if kafka.IsMarker(record) {
				continue
			}
			in.Record = record
			in.Origin = originOf(topicHash, record, now)
			in.Arrival = now
			if record.Topic == s.Timed {
				in.Arrival = arrivals.arrivalOf(record, now)
			}
			if err := s.translateRecord(in); err != nil {
				result.refusals = append(result.refusals, kafka.Refusal{Record: record, Reason: err})
				continue
			}
			result.accepted++
		}
	})
	return result
}

// translateRecord emits the items of one record, and returns the reason if the record is refused.
func (s *Shuffle) translateRecord(in *Input) error {
	in.Time = in.Timestamp
	if !hasTimestamp(in.Record) {
		in.Time = in.Arrival
	}
	in.tooLarge = nil
	if err := s.Translate(in); err != nil {
		return err
	}
	return in.tooLarge
}

// originOf returns the origin of a record's first item.
func originOf(topicHash uint64, record *kgo.Record, now time.Time) keyed.Origin {
	stamp := keyed.Stamp{Time: max(record.Timestamp.UnixMilli(), 1), Epoch: int64(max(record.LeaderEpoch, 0))}
	// A time far ahead would hide every reuse of an offset until then.
	if record.Timestamp.After(now.Add(validate.MaxFuture)) {
		stamp.Time = 1
	}
	return keyed.Origin{
		Source:   topicHash + uint64(record.Partition),
		Sequence: record.Offset << itemsPerRecordBits,
		Stamp:    stamp,
	}
}
