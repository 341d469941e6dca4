package keyed

import (
	"maps"
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// Copying is at least once but in order, so an item at or below the last sequence taken from its source looks like
// a repeat. It need not be one. A sequence comes from an offset, and Kafka gives offsets out again when it has lost
// the tail of a log, or when a topic is created anew and has no id to show it.
//
// So an item also has the stamp of its record. A repeat has the stamp that it had the first time, which can't be
// later than all that have been taken. An item with an old sequence and a later stamp is therefore new, and the mark
// starts again from it.
//
// To give the log a new source after a loss is tempting. But the copier does not always see the loss: its commit may
// have been lost too. And a node that knows nothing of this would go on with the old source, and repeat items.

// An Origin is the place that an item was copied from. The zero value is none.
type Origin struct {
	// Source stands for one partition of one topic on one Kafka. Sequence rises within it.
	Source   uint64
	Sequence int64
	Stamp    Stamp
}

// A Stamp tells a record from an earlier one at the same offset. The zero value is none.
type Stamp struct {
	// Time is the record's timestamp in Unix milliseconds, and at least 1.
	Time int64
	// Epoch is the leader epoch in which it was written, which shows a loss even if the producer's clock does not.
	Epoch int64
}

// Marks holds what has been taken from each source.
type Marks map[uint64]mark

type mark struct {
	sequence int64
	// latest has the highest time and the highest epoch.
	latest Stamp
	// stamped is unset if the item at the sequence had no stamp, so that its repeat may be later than latest.
	stamped bool
}

// Fresh reports whether an origin is new, and marks it.
func (m Marks) Fresh(o Origin) bool {
	if o.Source == 0 {
		return true
	}
	last, known := m[o.Source]
	next := mark{sequence: o.Sequence, latest: o.Stamp, stamped: o.Stamp != Stamp{}}
	latest := Stamp{Time: max(last.latest.Time, o.Stamp.Time), Epoch: max(last.latest.Epoch, o.Stamp.Epoch)}
	switch {
	case !known || o.Sequence > last.sequence:
		next.latest = latest
	case last.stamped && latest != last.latest:
		// The offset has been reused. A new topic counts its epochs from zero, so only the time is kept.
		next.latest.Time = latest.Time
	default:
		last.latest = latest
		m[o.Source] = last
		return false
	}
	m[o.Source] = next
	return true
}

// Append encodes the marks as an array of sources and sequences, and then their stamps, which a reader may leave.
func (m Marks) Append(b []byte) []byte {
	sources := slices.Collect(maps.Keys(m))
	b = avrobin.AppendArray(b, sources, func(b []byte, source uint64) []byte {
		return avrobin.AppendLong(avrobin.AppendLong(b, int64(source)), m[source].sequence)
	})
	for _, source := range sources {
		b = avrobin.AppendLong(b, m[source].latest.Time)
		b = avrobin.AppendLong(b, m[source].latest.Epoch)
		b = avrobin.AppendBool(b, m[source].stamped)
	}
	return b
}

// Read sets the marks that [Marks.Append] encoded, with or without the stamps. They must end the input.
func (m Marks) Read(in *avrobin.Reader) {
	var sources []uint64
	for left := int64(0); in.More(&left); {
		source := uint64(in.Long())
		m[source] = mark{sequence: in.Long()}
		sources = append(sources, source)
	}
	if in.Rest() == "" {
		return
	}
	for _, source := range sources {
		latest := Stamp{Time: in.Long(), Epoch: in.Long()}
		m[source] = mark{sequence: m[source].sequence, latest: latest, stamped: in.Bool()}
	}
}
