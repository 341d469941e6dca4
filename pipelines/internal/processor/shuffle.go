package processor

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A Site is where a pipeline runs.
type Site struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Decoder *schemaregistry.Decoder
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Sink takes what a shuffle makes.
type Sink interface {
	// Topic is the one that it writes, or empty if that is not in our Kafka.
	Topic() string
	NewBatch() *keyed.Batch
	Write(context.Context, *keyed.Batch) error
}

// An Input is a record on its way through a shuffle.
type Input struct {
	*kgo.Record
	// Time is the record's timestamp or, if it has none, about when it arrived.
	Time time.Time
	// Arrival is about when Kafka got it, by our clock, if the shuffle is timed.
	Arrival  time.Time
	Origin   keyed.Origin
	batch    *keyed.Batch
	decode   func([]byte) ([]byte, error)
	tooLarge error
}

// Emit adds an item for a key's partition. One record may give up to 256.
// If the sink has no room for the item, the record is refused.
func (in *Input) Emit(key string, data []byte) {
	if err := in.batch.Check(data); err != nil {
		in.tooLarge = err
		return
	}
	in.batch.Add(key, in.Origin, data)
	in.Origin.Sequence++
}

// JSON returns the record's value, decoded if it is Avro.
func (in *Input) JSON() ([]byte, error) {
	if in.Value == nil {
		return nil, validate.Refuse("", "a tombstone means nothing on this topic")
	}
	return in.decode(in.Value)
}

// A Shuffle copies some topics to a sink, at least once and in order. It keeps no state.
type Shuffle struct {
	Site
	Group string
	Sink  Sink
	// Translate emits a record's items. One for which it returns an error becomes a dead letter.
	Translate func(*Input) error
	// Admit, if not nil, sees each poll first. It can hold it up, or pass over it.
	Admit func(context.Context, kgo.Fetches) bool
	// Timed names a topic whose records get their Arrival.
	Timed string

	records *prometheus.CounterVec
	busy    atomic.Int64 // When the poll at hand came, in Unix nanoseconds, or 0.
}

const maxPoll = 1 << 15

// Run works on some topics until the context ends. It may then be run again, on others.
func (s *Shuffle) Run(ctx context.Context, topics ...string) error {
	if s.records == nil {
		s.records = promauto.With(s.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name:        "tideline_pipeline_records_total",
			Help:        "Records that a pipeline has read, by whether they were accepted or refused.",
			ConstLabels: prometheus.Labels{"group": s.Group},
		}, []string{"outcome"})
	}
	deadLetters, err := s.Kafka.DeadLetterWriter(s.Group)
	if err != nil {
		return err
	}
	defer deadLetters.Close()
	clock := new(arrivals)
	if s.Timed != "" {
		defer clock.watch(ctx, s.Site, s.Timed)()
	}
	group, err := s.Kafka.Join(kafka.Membership{
		Group:    s.Group,
		Instance: s.Roster.Name(),
		Topics:   topics,
		Output:   s.Sink.Topic(),
		Metrics:  s.Metrics,
	})
	if err != nil {
		return err
	}
	defer group.Leave()
	for err == nil && ctx.Err() == nil {
		err = group.Process(ctx, maxPoll, func(ctx context.Context, fetches kgo.Fetches) error {
			if s.Admit != nil && !s.Admit(ctx, fetches) {
				return ctx.Err()
			}
			return s.copy(ctx, fetches, clock, deadLetters)
		})
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// copy returns once Kafka has all that the records turn into.
func (s *Shuffle) copy(
	ctx context.Context, fetches kgo.Fetches, clock *arrivals, letters *kafka.DeadLetterWriter,
) error {
	s.busy.Store(s.Now().UnixNano())
	defer s.busy.Store(0)
	batch, accepted, refusals := s.translate(ctx, fetches, clock)
	if ctx.Err() != nil { // A wait for a schema that was cut short has refused nothing.
		return ctx.Err()
	}
	if err := s.Sink.Write(ctx, batch); err != nil {
		return err
	}
	s.records.WithLabelValues("accepted").Add(float64(accepted))
	s.records.WithLabelValues("refused").Add(float64(len(refusals)))
	return letters.Write(ctx, refusals)
}

func (s *Shuffle) translate(
	ctx context.Context, fetches kgo.Fetches, clock *arrivals,
) (_ *keyed.Batch, accepted int, refusals []kafka.Refusal) {
	now := s.Now()
	in := &Input{batch: s.Sink.NewBatch()}
	in.decode = func(value []byte) ([]byte, error) { return s.Decoder.JSON(ctx, value) }
	fetches.EachTopic(func(t kgo.FetchTopic) {
		// The topic's id keeps one that is created anew from looking like repeats of the old.
		source := xxhash.Sum64String(t.Topic + string(t.TopicID[:]))
		for _, r := range t.Records() {
			if kafka.IsMarker(r) {
				continue
			}
			in.Record = r
			in.Origin = keyed.Origin{Source: source + uint64(r.Partition), Sequence: r.Offset << 8}
			in.Origin.Stamp = stampOf(r, now)
			in.Arrival = now
			if r.Topic == s.Timed {
				in.Arrival = clock.of(r, now)
			}
			in.Time = r.Timestamp
			if !hasTimestamp(r) {
				in.Time = in.Arrival
			}
			in.tooLarge = nil
			err := s.Translate(in)
			if err := cmp.Or(err, in.tooLarge); err != nil {
				refusals = append(refusals, kafka.Refusal{Record: r, Reason: err})
			} else {
				accepted++
			}
		}
	})
	return in.batch, accepted, refusals
}

// hasTimestamp is false for Kafka's -1, and for the 0 that some producers leave in its place.
func hasTimestamp(r *kgo.Record) bool { return r.Timestamp.UnixMilli() > 0 }

func stampOf(r *kgo.Record, now time.Time) keyed.Stamp {
	stamp := keyed.Stamp{Time: max(r.Timestamp.UnixMilli(), 1), Epoch: int64(max(r.LeaderEpoch, 0))}
	// A time far ahead would hide every reuse of an offset until then.
	if r.Timestamp.After(now.Add(validate.MaxFuture)) {
		stamp.Time = 1
	}
	return stamp
}

// Stuck reports whether the sink has held up one poll for a long time.
func (s *Shuffle) Stuck() bool {
	since := s.busy.Load()
	return since != 0 && s.Now().Sub(time.Unix(0, since)) > 15*time.Second
}
