package processor

import (
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// An Input is a record on its way through a shuffle. The shuffle uses it again for the next record, so it is valid
// only during the call that it is passed to.
type Input struct {
	*kgo.Record
	// Time is the record's timestamp or, if it has none, its Arrival.
	Time time.Time
	// Arrival is about when Kafka got the record, by our clock, if its topic is the shuffle's timed one.
	// For any other topic it is when the record was polled.
	Arrival time.Time
	// Origin is that of the next item to be emitted.
	Origin keyed.Origin

	batch  *keyed.Batch
	decode func([]byte) ([]byte, error)
	// tooLarge is set if the sink had no room for one of the record's items.
	tooLarge error
}

// Emit adds an item for a key's partition. One record may give up to 256 items.
// If the sink has no room for the item, the record becomes a dead letter.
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

// hasTimestamp is false for Kafka's -1, and for the 0 that some producers leave in its place.
func hasTimestamp(record *kgo.Record) bool { return record.Timestamp.UnixMilli() > 0 }
