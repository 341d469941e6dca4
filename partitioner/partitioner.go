// Package partitioner validates the feed's input topics, and republishes them
// on the timelines topic, where each entity has one partition.
//
// It keeps no state: what it writes depends on the input record alone. So any
// number of partitioners share the work as a consumer group, and a record that
// is read again after a crash changes nothing.
package partitioner

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/tracking"
)

// Partition returns the partition of the timelines topic that holds an entity:
// the xxhash64 of its name, modulo 720.
func Partition(name string) int32 { return entity.Named(name).Partition }

// Config is what a partitioner needs.
type Config struct {
	Kafka  *kafka.Cluster
	Roster *membership.Roster
	// Inputs and Sources are read besides Tideline's own three topics.
	Inputs  []mapping.Input
	Sources mapping.List
	Decoder *schemaregistry.Decoder
	Tracker *tracking.Tracker
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// maxPoll bounds the work between commits. It is large so that each of the 720
// partitions gets a batch worth compressing.
const maxPoll = 1 << 16

type partitioner struct {
	Config
	producer    *kgo.Client
	deadLetters *kafka.DeadLetterWriter
	records     *prometheus.CounterVec
}

// Run works until the context ends. While Kafka refuses what it writes, it raises a trouble and tries again.
func Run(ctx context.Context, config Config) error {
	p := &partitioner{
		Config: config,
		records: promauto.With(config.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_partitioner_records_total",
			Help: "Input records read, by topic and by whether they were accepted or refused.",
		}, []string{"topic", "outcome"}),
	}
	var err error
	p.producer, err = p.Kafka.Producer("partitioner",
		kgo.DefaultProduceTopic(p.Kafka.Name(kafka.Timelines)),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(250*time.Millisecond), // Each poll ends with a flush, so nothing waits this out.
	)
	if err != nil {
		return err
	}
	defer p.producer.Close()
	p.deadLetters, err = p.Kafka.DeadLetterWriter("partitioner")
	if err != nil {
		return err
	}
	defer p.deadLetters.Close()

	patterns := p.patterns()
	p.Roster.Describe(func(self *membership.Node) { self.Inputs = patterns })
	// Under its own name, a partitioner that comes back from a crash gets its partitions at once.
	group, err := p.Kafka.Join(kafka.Membership{
		Group:      kafka.PartitionerGroup,
		Instance:   p.Roster.Name(),
		Topics:     patterns,
		Output:     p.Kafka.Name(kafka.Timelines),
		Idempotent: true,
		Metrics:    p.Metrics,
	})
	if err != nil {
		return err
	}
	defer group.Leave()
	for ctx.Err() == nil {
		if err := group.Process(ctx, maxPoll, p.republish); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// republish returns once Kafka has all that the records turn into.
func (p *partitioner) republish(ctx context.Context, fetches kgo.Fetches) error {
	timelines := p.Kafka.Name(kafka.Timelines)
	out := publisher{ctx: ctx, client: p.producer, tracker: p.Tracker, maxBytes: p.Kafka.MaxRecordBytes(timelines)}
	var refusals []kafka.Refusal
	accepted := make(map[string]int) // By topic.
	now := p.Now()
	publish := out.publish
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		usual := p.readingOf(fetched.Topic)
		count := 0
		for _, r := range fetched.Records {
			as := usual
			if topic := kafka.ReplayedFrom(r); topic != "" && usual.kind != "" {
				as = p.readingOf(topic)
			}
			if kafka.IsMarker(r) || as.kind == "" && as.sources == nil {
				continue
			}
			out.oversized = 0
			err := p.translate(ctx, as, r, now, publish)
			if err == nil && out.oversized > 0 {
				err = kafka.ErrTooLarge(timelines, out.oversized)
			}
			if err != nil {
				refusals = append(refusals, kafka.Refusal{Record: r, Reason: err})
			} else {
				count++
			}
		}
		accepted[fetched.Topic] += count
	})
	// A wait for a schema that was cut short has refused nothing.
	if err := cmp.Or(ctx.Err(), out.flush()); err != nil {
		return fmt.Errorf("write to %s: %w", timelines, err)
	}
	// Records count only now, since those of a poll that fails come again.
	for topic, count := range accepted {
		p.records.WithLabelValues(topic, "accepted").Add(float64(count))
	}
	for _, refusal := range refusals {
		p.records.WithLabelValues(refusal.Record.Topic, "refused").Inc()
	}
	if len(refusals) == 0 {
		return nil
	}
	first := refusals[0]
	p.Log.Warn("records go to the dead-letter topic", "count", len(refusals),
		"topic", first.Record.Topic, "partition", first.Record.Partition, "offset", first.Record.Offset, "reason", first.Reason)
	return p.deadLetters.Write(ctx, refusals)
}

// A publisher writes the changes of one poll.
type publisher struct {
	ctx     context.Context
	client  *kgo.Client
	tracker *tracking.Tracker
	results kgo.FirstErrPromise
	// maxBytes is the largest change that Kafka takes, and oversized the size of one that was left out for that.
	maxBytes, oversized int
	// Records and their bytes are cut from these, since a poll's all die together.
	records []kgo.Record
	bytes   []byte
}

func (p *publisher) publish(c *change.Change) {
	if len(p.records) == cap(p.records) {
		p.records = make([]kgo.Record, 0, min(2*cap(p.records)+1, 128))
		p.bytes = make([]byte, 0, cap(p.records)*256)
	}
	if key := c.Sample(p.tracker); key != 0 {
		p.tracker.Start(tracking.Feed, key, time.UnixMilli(c.Version.Time))
	}
	b := c.AppendKey(p.bytes)
	keySize := len(b)
	b = c.AppendValue(b)
	if len(b) > p.maxBytes {
		p.oversized = len(b)
		return
	}
	p.bytes = b[len(b):]
	p.records = append(p.records, kgo.Record{Partition: Partition(c.Entity), Key: b[:keySize], Value: b[keySize:]})
	p.client.Produce(p.ctx, &p.records[len(p.records)-1], p.results.Promise())
}

func (p *publisher) flush() error {
	if err := p.client.Flush(p.ctx); err != nil {
		return err
	}
	return p.results.Err()
}
