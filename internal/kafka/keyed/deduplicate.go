package keyed

import (
	"maps"
	"slices"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// A shuffle copies at least once, but in order. So a reader remembers a mark for each source, which is the highest
// sequence that it has taken. An item at or below the mark looks like a repeat.
//
// It need not be one. A sequence comes from an offset, and Kafka gives offsets out again when it has lost the tail of
// a log, or when a topic is created anew and has no id to show it. To drop such items would drop everything new until
// the log had grown back to the mark.
//
// So an item also has the stamp of its record, and a mark has the highest time and the highest epoch that it has seen.
// A repeat has the stamp that it had the first time, which can't be higher than those. An item is one of three things:
//
//	above the mark                         New. The mark moves up to it.
//	not above it, with a higher stamp      New, at a reused offset. The mark moves down to it.
//	not above it, with no higher stamp     A repeat.
//
// An earlier release writes no stamps. If the item at the mark came without one, its repeat may come with one that is
// higher than any seen. So until a stamped item has set the mark, nothing counts as a reuse.
//
// To give the log a new source after a loss is tempting. But the shuffle does not always see the loss, since its commit
// may have been lost too. And a node that knows nothing of this would go on with the old source, and repeat items.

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

// Deduplicator holds a mark for each source, by which it tells the shuffle's repeats. It belongs to one processor.
type Deduplicator map[uint64]mark

type mark struct {
	sequence int64
	// highest has the highest time and the highest epoch that have been seen.
	highest Stamp
	// stamped is set if the item at the sequence had a stamp.
	stamped bool
}

// Accept notes that an item has come, and reports whether it is new. An item with no origin always is.
func (m Deduplicator) Accept(origin Origin) bool {
	if origin.Source == 0 {
		return true
	}
	last, known := m[origin.Source]
	highest := Stamp{
		Time:  max(last.highest.Time, origin.Stamp.Time),
		Epoch: max(last.highest.Epoch, origin.Stamp.Epoch),
	}
	isAbove := !known || origin.Sequence > last.sequence
	isReuse := !isAbove && last.stamped && highest != last.highest
	if !isAbove && !isReuse {
		last.highest = highest
		m[origin.Source] = last
		return false
	}
	if isReuse {
		highest.Epoch = origin.Stamp.Epoch // A new topic counts its epochs from zero.
	}
	m[origin.Source] = mark{sequence: origin.Sequence, highest: highest, stamped: origin.Stamp != Stamp{}}
	return true
}

// Append encodes the marks as an array of sources and sequences, and then their stamps, which a reader may ignore.
func (m Deduplicator) Append(b []byte) []byte {
	sources := slices.Collect(maps.Keys(m))
	b = avrobin.AppendArray(b, sources, func(b []byte, source uint64) []byte {
		b = avrobin.AppendLong(b, int64(source))
		return avrobin.AppendLong(b, m[source].sequence)
	})
	for _, source := range sources {
		b = avrobin.AppendLong(b, m[source].highest.Time)
		b = avrobin.AppendLong(b, m[source].highest.Epoch)
		b = avrobin.AppendBool(b, m[source].stamped)
	}
	return b
}

// Read sets the marks that Append encoded, with or without the stamps. They must end the input.
func (m Deduplicator) Read(in *avrobin.Reader) {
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
		highest := Stamp{Time: in.Long(), Epoch: in.Long()}
		m[source] = mark{sequence: m[source].sequence, highest: highest, stamped: in.Bool()}
	}
}
