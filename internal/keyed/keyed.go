// Package keyed is the format of the topics that Tideline has sorted by key.
//
// A producer's own topic can have any record on any partition. A pipeline first
// copies it to a keyed topic, where each key has one partition, and so one order
// and one owner. A record there packs many items, since Kafka charges by the record:
//
//	format | { source, XOR the one before | sequence, less the one before | data }…
package keyed

import (
	"context"
	"fmt"
	"iter"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wire"
)

const (
	format = 1
	// A record holds up to 1<<indexBits items, and is closed once it has recordBytes.
	indexBits   = 10
	recordBytes = 256 << 10
)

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

// An Origin is the place that an item was copied from. The zero value is none.
type Origin struct {
	// Source stands for one partition of one topic on one Kafka. Sequence rises within it.
	Source   uint64
	Sequence int64
}

// Marks holds the last sequence taken from each source. Copying is at least
// once but in order, so whatever is at or below its source's mark is a repeat.
type Marks map[uint64]int64

// Fresh reports whether an origin is new, and marks it.
func (m Marks) Fresh(o Origin) bool {
	if last, ok := m[o.Source]; o.Source == 0 {
		return true
	} else if ok && o.Sequence <= last {
		return false
	}
	m[o.Source] = o.Sequence
	return true
}

// Partition returns the one of n that holds a key.
func Partition(key string, n int) int32 { return int32(xxhash.Sum64String(key) % uint64(n)) }

// A Batch packs items into records.
type Batch struct {
	topic   string
	open    []packing
	Records []*kgo.Record
}

type packing struct {
	record *kgo.Record
	count  int
	last   Origin
}

// NewBatch returns a batch for a topic of n partitions.
func NewBatch(topic string, n int) *Batch { return &Batch{topic: topic, open: make([]packing, n)} }

// Add adds an item for a key's partition.
func (b *Batch) Add(key string, origin Origin, data []byte) {
	b.AddTo(Partition(key, len(b.open)), origin, data)
}

// AddTo adds an item for a partition.
func (b *Batch) AddTo(partition int32, origin Origin, data []byte) {
	p := &b.open[partition]
	if p.record == nil || p.count == 1<<indexBits || len(p.record.Value) >= recordBytes {
		*p = packing{record: &kgo.Record{Topic: b.topic, Partition: partition, Value: []byte{format}}}
		b.Records = append(b.Records, p.record)
	}
	v := wire.AppendLong(p.record.Value, int64(origin.Source^p.last.Source))
	p.record.Value = wire.AppendString(wire.AppendLong(v, origin.Sequence-p.last.Sequence), data)
	p.count, p.last = p.count+1, origin
}

// Items yields those of a record, or none if it is not of this format. Their data shares one copy of it.
func Items(r *kgo.Record) iter.Seq[Item] {
	return func(yield func(Item) bool) {
		if len(r.Value) == 0 || r.Value[0] != format {
			return
		}
		in, item := wire.NewReader(string(r.Value[1:])), Item{Position: PositionOf(r.Offset)}
		for end := PositionOf(r.Offset + 1); in.Rest() != "" && item.Position < end; item.Position++ {
			item.Origin = Origin{item.Origin.Source ^ uint64(in.Long()), item.Origin.Sequence + in.Long()}
			if item.Data = in.Text(); in.Failed() || !yield(item) {
				return
			}
		}
	}
}

// A Writer writes to one keyed topic.
type Writer struct {
	topic  string
	client *kgo.Client
	// Partitions must not change once the topic is in use.
	Partitions int
	TopicID    [16]byte
}

// NewWriter returns a writer, which the caller closes.
func NewWriter(ctx context.Context, cluster *kafka.Cluster, short string) (*Writer, error) {
	w := &Writer{topic: cluster.Name(short)}
	ends, err := cluster.AwaitEnds(ctx, w.topic)
	if w.Partitions = len(ends); err == nil {
		w.TopicID, err = cluster.TopicID(ctx, w.topic)
	}
	if err == nil {
		w.client, err = cluster.Producer(short, kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
	}
	return w, err
}

// NewBatch returns an empty batch.
func (w *Writer) NewBatch() *Batch { return NewBatch(w.topic, w.Partitions) }

// Write returns once Kafka has a batch, whose records then have their offsets.
func (w *Writer) Write(ctx context.Context, b *Batch) error {
	if err := w.client.ProduceSync(ctx, b.Records...).FirstErr(); err != nil {
		return fmt.Errorf("write to %s: %w", w.topic, err)
	}
	return nil
}

// Close releases the writer's connections.
func (w *Writer) Close() { w.client.Close() }
