package processortest

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A Broker holds topics in memory. Every partition exists, and starts empty.
type Broker struct {
	now        func() time.Time
	partitions map[topicPartition]*partitionLog
}

type topicPartition struct {
	topic     string
	partition int32
}

type partitionLog struct {
	// records are indexed by offset. Those before start have been trimmed.
	records []*kgo.Record
	start   int64
	// committed is the commit of the one group that reads the partition.
	committed kafka.Resumption
}

func (l *partitionLog) end() int64 { return int64(len(l.records)) }

// NewBroker returns an empty broker. The clock stamps its records, and is that of all the tasks that use it.
func NewBroker(now func() time.Time) *Broker {
	return &Broker{now: now, partitions: make(map[topicPartition]*partitionLog)}
}

func (b *Broker) log(topic string, partition int32) *partitionLog {
	key := topicPartition{topic: topic, partition: partition}
	if b.partitions[key] == nil {
		b.partitions[key] = &partitionLog{committed: kafka.Resumption{Read: kafka.BookmarkAt(0)}}
	}
	return b.partitions[key]
}

// Produce appends a copy of each record to the partition that it names, and sets the record's offset.
func (b *Broker) Produce(records ...*kgo.Record) {
	for _, record := range records {
		log := b.log(record.Topic, record.Partition)
		record.Offset = log.end()
		stored := *record
		stored.Timestamp = b.now()
		log.records = append(log.records, &stored)
	}
}

// Records returns all that a partition has had, trimmed or not, indexed by offset.
func (b *Broker) Records(topic string, partition int32) []*kgo.Record {
	return slices.Clone(b.log(topic, partition).records)
}

// LoseTail drops a partition's records from an offset on, so that their offsets are used again. The commit stays.
// No open follower notices, so restart the drivers that read the partition.
func (b *Broker) LoseTail(topic string, partition int32, from int64) {
	log := b.log(topic, partition)
	log.records = log.records[:from]
	log.start = min(log.start, from)
}

// errCrashed ends a write that a planned crash has cut short.
var errCrashed = errors.New("the process has crashed")

// A client is one task's connection to the broker, with the faults that are planned for it.
type client struct {
	broker    *Broker
	partition int32
	faults    *Faults
}

func (c *client) log(topic string) *partitionLog { return c.broker.log(topic, c.partition) }

func (c *client) Committed(_ context.Context, topic string) (kafka.Resumption, error) {
	return c.log(topic).committed, nil
}

// Check can't tell where a log has changed, so after a loss it sends the reader back to the start.
func (c *client) Check(_ context.Context, topic string, bookmark kafka.Bookmark) (*kafka.Loss, error) {
	log := c.log(topic)
	if bookmark.Next == 0 {
		return nil, nil
	}
	if bookmark.Next <= log.end() && !bookmark.Contradicts(log.records[bookmark.Next-1]) {
		return nil, nil
	}
	return &kafka.Loss{Topic: topic, Partition: c.partition, To: bookmark.Next, Reused: true}, nil
}

func (c *client) Bounds(_ context.Context, topic string) (start, end int64, err error) {
	log := c.log(topic)
	return log.start, log.end(), nil
}

func (c *client) Read(_ context.Context, topic string, from, to int64, visit func(*kgo.Record) error) error {
	for _, record := range c.log(topic).records[from:to] {
		if err := visit(record); err != nil {
			return err
		}
	}
	return nil
}

func (c *client) Follow(topic string, from kafka.Bookmark) (processor.Follower, error) {
	return &follower{log: c.log(topic), bookmark: from, faults: c.faults}, nil
}

func (c *client) Produce(_ context.Context, records []*kgo.Record) error {
	for _, record := range records {
		if c.faults.BeforeWrite != nil && !c.faults.BeforeWrite() {
			return errCrashed
		}
		c.broker.Produce(record)
	}
	return nil
}

func (c *client) Trim(_ context.Context, topic string, before int64) error {
	log := c.log(topic)
	log.start = max(log.start, before)
	return nil
}

// ReportLoss has no operator to tell. A processor learns of a loss from its [processor.Start].
func (*client) ReportLoss(*kafka.Loss) {}

// A follower never waits: a poll returns all that the partition has.
type follower struct {
	log      *partitionLog
	bookmark kafka.Bookmark
	faults   *Faults
}

func (f *follower) Poll(context.Context, time.Duration) ([]*kgo.Record, error) {
	records := f.log.records[f.bookmark.Next:]
	if len(records) == 0 || f.faults.Lagging {
		return nil, nil
	}
	f.bookmark = kafka.BookmarkAfter(records[len(records)-1])
	return records, nil
}

func (f *follower) Bookmark() kafka.Bookmark { return f.bookmark }

func (*follower) Close() {}
