// Package processor is the runtime of Tideline's pipelines.
//
// A pipeline has two stages, and each is a consumer group:
//
//	producers ─ source topic ─ Shuffle ─ keyed topic ─ Runner ─ Task ─ Processor
//	                                                              │
//	                                                          changelog
//
// A [Shuffle] validates what producers wrote and copies it to a keyed topic, in which each key has one partition.
// A [Runner] has a [Task] for each partition of that topic that its group assigns to this node. A task restores a
// [Processor], feeds it the partition's items, and writes what it puts out.
//
// The runtime owns polling, assignment, restoring, time and commits. A processor does no I/O and reads no clock.
// These always hold:
//
//   - A processor gets the items of its partition in order, and at least once (shuffle.go).
//   - An offset is committed only after Kafka has the output that came with it (task.go).
//   - The watermark never passes a record that has yet to be processed (watermark.go).
//   - A processor that shares its changelog with another writer forwards nothing more, and is replaced (fencing.go).
//   - A record that can't be read stops nothing, unless a later release wrote it (unreadable.go).
//
// Package processortest steps the same tasks over topics in memory.
package processor

import (
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A Environment is what a node gives to the stages that run on it.
type Environment struct {
	Kafka   *kafka.Cluster
	Roster  *membership.Roster
	Decoder *schemaregistry.Decoder
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// A Processor holds the state of one partition. Its task never calls two of its methods at the same time, so it
// needs no lock.
//
// A method returns an error for a record or an item that it can't read. The task reports that and goes on, unless
// the error is [keyed.ErrLaterFormat]. Then the partition waits for a release that can read the record.
type Processor interface {
	// Restore takes each record of the changelog, before any other method is called.
	Restore(record *kgo.Record, now time.Time) error
	// Process processes the next item. After a restart, the items from the committed offset on come again.
	Process(item keyed.Item, now time.Time) error
	// Punctuate is called after each poll, and so at least once a tick. This is the punctuation, in which a
	// processor acts on the passing of time, and hands over its output.
	Punctuate(Moment) Output
}

// A Start says where in its input a new processor begins.
type Start struct {
	Partition int32
	// From is the offset of the first record that the processor gets.
	From int64
	// End is where the input ends now. An earlier processor may have seen the records before it.
	End int64
	// Reused is zero unless Kafka has lost the tail of the input. It is then how far the lost log had been read.
	// Others may remember items before that offset which are no longer there.
	Reused int64
}

// A Moment is the time of a punctuation, and where the task stands in its topics at that time.
type Moment struct {
	Now time.Time
	// Watermark is a time such that all that producers wrote before it has been processed. It is zero until the first
	// probe has come through, and it stands still while anything lags.
	Watermark time.Time
	// Disrupted is when the task last was catching up, or found that Kafka had been away or the process frozen.
	// Producers may have been cut off too, and may still be sending what they owe.
	Disrupted time.Time
	// Offset is the next offset of the input.
	Offset int64
	// ChangelogEnd is the offset at which the next record of the changelog must land.
	ChangelogEnd int64
}

// An Output is what a punctuation gives. The task acts on its fields in their order, before it polls again.
type Output struct {
	// Changes go to the changelog. The task sets their topic and partition.
	Changes []*kgo.Record
	// Forward are records that name their own topics. They are written only if the changes have landed in place.
	Forward []*kgo.Record
	// TrimBefore is an offset of the changelog before which no successor needs anything.
	TrimBefore int64
	// ResumeFrom is the offset of the input from which a successor has to read, and so the one to commit.
	// The task ignores an offset that is lower than an earlier one.
	ResumeFrom int64
}
