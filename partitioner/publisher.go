package partitioner

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/tracking"
)

const (
	// maxRecordsPerChunk bounds how many records are allocated at once.
	maxRecordsPerChunk = 128
	// usualChangeBytes is the room that a chunk has for each record's key and value.
	usualChangeBytes = 256
)

// A publisher writes the changes of one poll to the timelines topic. Only the partitioner's goroutine uses it.
type publisher struct {
	ctx     context.Context
	client  *kgo.Client
	tracker *tracking.Tracker
	results kgo.FirstErrPromise

	// maxBytes is the largest change that Kafka takes.
	maxBytes int
	// oversizedBytes is the size of the last change that was left out for being larger, until it is taken.
	oversizedBytes int

	// Records and their bytes are cut from chunks, which saves two allocations for each change. No chunk is used twice:
	// the client refers to a record until Kafka has it, so a full chunk is left to the garbage collector.
	records []kgo.Record
	bytes   []byte
}

// publish hands a change to the producer, and does not wait for Kafka.
func (p *publisher) publish(c *change.Change) {
	if len(p.records) == cap(p.records) {
		p.startChunk()
	}
	if key := c.Sample(p.tracker); key != 0 {
		p.tracker.Start(tracking.Feed, key, time.UnixMilli(c.Version.Time))
	}
	encoded := c.AppendKey(p.bytes)
	keySize := len(encoded)
	encoded = c.AppendValue(encoded)
	if len(encoded) > p.maxBytes {
		p.oversizedBytes = len(encoded)
		return
	}
	p.bytes = encoded[len(encoded):]
	p.records = append(p.records, kgo.Record{
		Partition: Partition(c.Entity),
		Key:       encoded[:keySize],
		Value:     encoded[keySize:],
	})
	p.client.Produce(p.ctx, &p.records[len(p.records)-1], p.results.Promise())
}

// startChunk doubles the size each time, so that a poll of one record allocates little.
func (p *publisher) startChunk() {
	size := min(2*cap(p.records)+1, maxRecordsPerChunk)
	p.records = make([]kgo.Record, 0, size)
	p.bytes = make([]byte, 0, size*usualChangeBytes)
}

// takeOversized returns the size of a change that has been left out since the last call, or 0.
func (p *publisher) takeOversized() int {
	size := p.oversizedBytes
	p.oversizedBytes = 0
	return size
}

// flush returns once Kafka has every change, or has refused one.
func (p *publisher) flush() error {
	if err := p.client.Flush(p.ctx); err != nil {
		return err
	}
	return p.results.Err()
}
