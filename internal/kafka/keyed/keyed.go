// Package keyed is the format of the topics that Tideline has sorted by key.
//
// A producer's own topic can have any record on any partition. A pipeline first
// copies it to a keyed topic, where each key has one partition, and so one order
// and one owner. A record there packs many items, since Kafka charges by the record:
//
//	format | item… | [ 0 | 0 | -1 | stamp… ]
//	item:  source, XOR the one before | sequence, less the one before | data
//	stamp: time, less the one before | epoch, less the one before
//
// The stamps are optional, and there is one for each item. They follow what looks like
// an item with a negative length, at which a reader that knows no stamps stops.
package keyed

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	format = 1
	// A record holds up to 1<<indexBits items, in up to recordBytes unless it has only one.
	indexBits   = 10
	recordBytes = 256 << 10
	// itemOverhead is the most that a record of one item takes besides that item's data.
	itemOverhead = 48
	// stampsFollow is 0, 0 and -1.
	stampsFollow = "\x00\x00\x01"
)

// ErrLaterFormat reports a record that a later release has written.
var ErrLaterFormat = errors.New("a later release of Tideline has written it")

// CheckFormat returns nil if a record starts with the byte of the known format. Formats count up from 1 and stay
// below the space, so a record that starts with anything else, such as text or framed Avro, is a stray one.
func CheckFormat(value []byte, known byte) error {
	switch {
	case len(value) > 0 && value[0] == known:
		return nil
	case len(value) > 0 && value[0] > known && value[0] < ' ' && !strings.ContainsRune("\t\n\r", rune(value[0])):
		return fmt.Errorf("it has format %d, and this release knows %d: %w", value[0], known, ErrLaterFormat)
	default:
		return errors.New("it is not one of Tideline's; producers write to the input topics, never to this one")
	}
}

// An Item is one piece of work for a partition's owner.
type Item struct {
	// Position is its place in the partition. It is set when the item is read.
	Position int64
	Origin   Origin
	Data     string
}

// PositionOf returns the position of the first item at an offset.
func PositionOf(offset int64) int64 { return offset << indexBits }

// OffsetOf returns the offset of the record that holds a position.
func OffsetOf(position int64) int64 { return position >> indexBits }

// Partition returns the one of n that holds a key.
func Partition(key string, n int) int32 { return int32(xxhash.Sum64String(key) % uint64(n)) }

// A Batch packs items into records.
type Batch struct {
	topic string
	// maxBytes is the largest record that the topic takes.
	maxBytes int
	open     []*packing // By partition.
	all      []*packing
}

type packing struct {
	record  *kgo.Record
	items   []byte
	stamps  []byte
	stamped bool
	count   int
	last    Origin
}

// NewBatch returns a batch for a topic of n partitions.
func NewBatch(topic string, n int) *Batch {
	return &Batch{topic: topic, maxBytes: 2 * recordBytes, open: make([]*packing, n)}
}

// Within keeps the records of an empty batch to a size, and returns the batch.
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
	p := b.open[partition]
	if p == nil || p.count == 1<<indexBits ||
		len(p.items)+len(p.stamps)+len(data)+itemOverhead > min(recordBytes, b.maxBytes) {
		p = &packing{record: &kgo.Record{Topic: b.topic, Partition: partition}, items: []byte{format}}
		b.open[partition] = p
		b.all = append(b.all, p)
	}
	p.items = avrobin.AppendLong(p.items, int64(origin.Source^p.last.Source))
	p.items = avrobin.AppendLong(p.items, origin.Sequence-p.last.Sequence)
	p.items = avrobin.AppendString(p.items, data)
	p.stamps = avrobin.AppendLong(p.stamps, origin.Stamp.Time-p.last.Stamp.Time)
	p.stamps = avrobin.AppendLong(p.stamps, origin.Stamp.Epoch-p.last.Stamp.Epoch)
	p.stamped = p.stamped || origin.Stamp != Stamp{}
	p.count++
	p.last = origin
}

// Records returns the records, in the order in which they must be written. Nothing may be added after that.
func (b *Batch) Records() []*kgo.Record {
	records := make([]*kgo.Record, len(b.all))
	for i, p := range b.all {
		if p.stamped && p.record.Value == nil {
			p.items = append(append(p.items, stampsFollow...), p.stamps...)
		}
		p.record.Value = p.items
		records[i] = p.record
	}
	return records
}

// Items returns those of a record. Their data shares one copy of it.
func Items(r *kgo.Record) ([]Item, error) {
	if err := CheckFormat(r.Value, format); err != nil {
		return nil, err
	}
	in := avrobin.NewReader(string(r.Value[1:]))
	var items []Item
	var origin Origin
	for in.Rest() != "" && !strings.HasPrefix(in.Rest(), stampsFollow) && len(items) < 1<<indexBits {
		origin.Source ^= uint64(in.Long())
		origin.Sequence += in.Long()
		items = append(items, Item{Position: PositionOf(r.Offset) + int64(len(items)), Origin: origin, Data: in.Text()})
	}
	if stamps, stamped := strings.CutPrefix(in.Rest(), stampsFollow); stamped {
		in = avrobin.NewReader(stamps)
		var stamp Stamp
		for i := range items {
			stamp.Time += in.Long()
			stamp.Epoch += in.Long()
			items[i].Origin.Stamp = stamp
		}
	}
	if err := in.End(); err != nil {
		return nil, err
	}
	return items, nil
}
