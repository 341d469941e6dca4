// Package partitioner validates the feed's input topics, and republishes them
// on the timelines topic, where each entity has one partition.
//
// It keeps no state: what it writes depends on the input record alone. So any
// number of partitioners share the work as a consumer group, and a record that
// is read again after a crash changes nothing.
//
// A record's offset is committed only once Kafka has all its changes, or its dead
// letter. So none is lost, and a write that waits can follow it by that commit.
package partitioner

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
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
	// Inputs and Sources are read besides the topic of each kind of record.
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

// A partitioner belongs to the goroutine of [Run], and has no lock.
type partitioner struct {
	config      Config
	producer    *kgo.Client
	deadLetters *kafka.DeadLetterWriter
	recordsRead *prometheus.CounterVec
}

// Run works until the context ends. While Kafka refuses what it writes, it raises a trouble and tries again.
func Run(ctx context.Context, config Config) error {
	p := &partitioner{
		config: config,
		recordsRead: promauto.With(config.Metrics).NewCounterVec(prometheus.CounterOpts{
			Name: "tideline_partitioner_records_total",
			Help: "Input records read, by topic and by whether they were accepted or refused.",
		}, []string{"topic", "outcome"}),
	}
	var err error
	p.producer, err = config.Kafka.Producer("partitioner",
		kgo.DefaultProduceTopic(config.Kafka.Name(kafka.Timelines)),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(250*time.Millisecond), // Each poll ends with a flush, so nothing waits this out.
	)
	if err != nil {
		return err
	}
	defer p.producer.Close()
	p.deadLetters, err = config.Kafka.DeadLetterWriter("partitioner")
	if err != nil {
		return err
	}
	defer p.deadLetters.Close()

	patterns := config.patterns()
	config.Roster.Describe(func(self *membership.Node) { self.Inputs = patterns })
	// Under its own name, a partitioner that comes back from a crash gets its partitions at once.
	group, err := config.Kafka.Join(kafka.Membership{
		Group:      kafka.PartitionerGroup,
		Instance:   config.Roster.Name(),
		Topics:     patterns,
		Output:     config.Kafka.Name(kafka.Timelines),
		Idempotent: true,
		Metrics:    config.Metrics,
	})
	if err != nil {
		return err
	}
	defer group.Leave()
	for ctx.Err() == nil {
		err := group.Process(ctx, maxPoll, p.republish)
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// A pollOutcome says what has become of the records of one poll.
type pollOutcome struct {
	// accepted counts records by their topic.
	accepted map[string]int
	refusals []kafka.Refusal
}

// republish returns once Kafka has all that the records turn into. If it fails, they are polled again.
func (p *partitioner) republish(ctx context.Context, fetches kgo.Fetches) error {
	timelines := p.config.Kafka.Name(kafka.Timelines)
	out := publisher{
		ctx:      ctx,
		client:   p.producer,
		tracker:  p.config.Tracker,
		maxBytes: p.config.Kafka.MaxRecordBytes(timelines),
	}
	outcome := p.translateAll(ctx, fetches, &out)
	err := out.flush()
	if ctx.Err() != nil {
		// A record whose wait for its schema was cut short looks refused, but must not become a dead letter.
		err = ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("write to %s: %w", timelines, err)
	}
	// Records count only now, since those of a poll that fails come again.
	p.count(outcome)
	return p.writeDeadLetters(ctx, outcome.refusals)
}

func (p *partitioner) translateAll(ctx context.Context, fetches kgo.Fetches, out *publisher) pollOutcome {
	outcome := pollOutcome{accepted: make(map[string]int)}
	now := p.config.Now()
	publish := out.publish // A method value is allocated, so it is made once.
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		ofTopic := p.config.contentOf(fetched.Topic)
		accepted := 0
		for _, r := range fetched.Records {
			content := p.config.contentOfRecord(r, ofTopic)
			if kafka.IsMarker(r) || content.isIgnored() {
				continue
			}
			err := p.config.translate(ctx, r, content, now, publish)
			oversized := out.takeOversized()
			if err == nil && oversized > 0 {
				err = kafka.ErrTooLarge(p.config.Kafka.Name(kafka.Timelines), oversized)
			}
			if err != nil {
				outcome.refusals = append(outcome.refusals, kafka.Refusal{Record: r, Reason: err})
				continue
			}
			accepted++
		}
		outcome.accepted[fetched.Topic] += accepted
	})
	return outcome
}

func (p *partitioner) count(outcome pollOutcome) {
	for topic, count := range outcome.accepted {
		p.recordsRead.WithLabelValues(topic, "accepted").Add(float64(count))
	}
	for _, refusal := range outcome.refusals {
		p.recordsRead.WithLabelValues(refusal.Record.Topic, "refused").Inc()
	}
}

func (p *partitioner) writeDeadLetters(ctx context.Context, refusals []kafka.Refusal) error {
	if len(refusals) == 0 {
		return nil
	}
	first := refusals[0]
	p.config.Log.Warn("records go to the dead-letter topic",
		"count", len(refusals),
		"topic", first.Record.Topic,
		"partition", first.Record.Partition,
		"offset", first.Record.Offset,
		"reason", first.Reason)
	return p.deadLetters.Write(ctx, refusals)
}
