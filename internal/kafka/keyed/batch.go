package keyed

import (
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Batch packs items into records. It belongs to one goroutine.
type Batch struct {
	topic string
	// maxBytes is the largest record that the topic takes.
	maxBytes int
	// open has each partition's latest record, or nil. all has every record, in the order in which they were begun.
	open, all []*recordBuilder
}

// A recordBuilder is a record that items are being added to.
type recordBuilder struct {
	record *kgo.Record
	// items and stamps are the two encoded parts. The stamps are left out unless stamped is set.
	items, stamps []byte
	stamped       bool
	count         int
	// last is the origin that the next item's is encoded against.
	last Origin
}

// NewBatch returns a batch for a topic of n partitions.
func NewBatch(topic string, n int) *Batch {
	return &Batch{topic: topic, maxBytes: 2 * recordBytes, open: make([]*recordBuilder, n)}
}

// Within limits the size of an empty batch's records, and returns the batch.
func (b *Batch) Within(maxBytes int) *Batch {
	b.maxBytes = maxBytes
	return b
}

// Check returns an error if an item would be too large for the topic.
func (b *Batch) Check(data []byte) error {
	if size := len(data) + itemOverhead; size > b.maxBytes {
		return kafka.ErrTooLarge(b.topic, size)
	}
	return nil
}

// Add adds an item for a key's partition.
func (b *Batch) Add(key string, origin Origin, data []byte) {
	b.AddTo(Partition(key, len(b.open)), origin, data)
}

// AddTo adds an item for a partition.
func (b *Batch) AddTo(partition int32, origin Origin, data []byte) {
	builder := b.open[partition]
	if builder == nil || !builder.hasRoom(len(data), min(recordBytes, b.maxBytes)) {
		builder = &recordBuilder{record: &kgo.Record{Topic: b.topic, Partition: partition}, items: []byte{format}}
		b.open[partition] = builder
		b.all = append(b.all, builder)
	}
	builder.add(origin, data)
}

// Records returns the records, in the order in which they must be written. It may be called again, and returns the
// same ones, but nothing may be added any more.
func (b *Batch) Records() []*kgo.Record {
	records := make([]*kgo.Record, len(b.all))
	for i, builder := range b.all {
		records[i] = builder.finish()
	}
	return records
}

func (r *recordBuilder) hasRoom(dataBytes, maxBytes int) bool {
	return r.count < maxItems && len(r.items)+len(r.stamps)+dataBytes+itemOverhead <= maxBytes
}

func (r *recordBuilder) add(origin Origin, data []byte) {
	r.items = avrobin.AppendLong(r.items, int64(origin.Source^r.last.Source))
	r.items = avrobin.AppendLong(r.items, origin.Sequence-r.last.Sequence)
	r.items = avrobin.AppendString(r.items, data)
	r.stamps = avrobin.AppendLong(r.stamps, origin.Stamp.Time-r.last.Stamp.Time)
	r.stamps = avrobin.AppendLong(r.stamps, origin.Stamp.Epoch-r.last.Stamp.Epoch)
	if origin.Stamp != (Stamp{}) {
		r.stamped = true
	}
	r.count++
	r.last = origin
}

func (r *recordBuilder) finish() *kgo.Record {
	if r.record.Value != nil {
		return r.record
	}
	if r.stamped {
		r.items = append(r.items, stampsFollow...)
		r.items = append(r.items, r.stamps...)
	}
	r.record.Value = r.items
	return r.record
}
