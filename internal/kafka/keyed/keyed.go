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
)

const (
	format = 1
	// indexBits is how many low bits of a position count the items within a record.
	indexBits = 10
	// A record holds up to maxItems items, in up to recordBytes unless it has only one.
	maxItems    = 1 << indexBits
	recordBytes = 256 << 10
	// itemOverhead is the most that a record of one item takes besides that item's data.
	itemOverhead = 48
	// stampsFollow is the numbers 0, 0 and -1, as Avro encodes them.
	stampsFollow = "\x00\x00\x01"
)

// ErrLaterFormat reports a record that a later release has written.
var ErrLaterFormat = errors.New("a later release of Tideline has written it")

var errStray = errors.New("it is not one of Tideline's; producers write to the input topics, never to this one")

// CheckFormat returns nil if a record starts with the byte of the known format. Formats count up from 1 and stay
// below the space, so a record that starts with anything else, such as text or framed Avro, is a stray one.
func CheckFormat(value []byte, known byte) error {
	if len(value) == 0 {
		return errStray
	}
	first := value[0]
	if first == known {
		return nil
	}
	isText := first >= ' ' || first == '\t' || first == '\n' || first == '\r'
	if first < known || isText {
		return errStray
	}
	return fmt.Errorf("it has format %d, and this release knows %d: %w", first, known, ErrLaterFormat)
}

// An Item is one piece of work for a partition's owner.
type Item struct {
	// Position is the item's place in its partition: the record's offset, and the item's index in that record.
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

// Items returns the items of a record. Their data shares one copy of the record's value.
func Items(r *kgo.Record) ([]Item, error) {
	if err := CheckFormat(r.Value, format); err != nil {
		return nil, err
	}
	in := avrobin.NewReader(string(r.Value[1:]))
	var items []Item
	var origin Origin
	for in.Rest() != "" && !strings.HasPrefix(in.Rest(), stampsFollow) && len(items) < maxItems {
		origin.Source ^= uint64(in.Long())
		origin.Sequence += in.Long()
		position := PositionOf(r.Offset) + int64(len(items))
		items = append(items, Item{Position: position, Origin: origin, Data: in.Text()})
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
