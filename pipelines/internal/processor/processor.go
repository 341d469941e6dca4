// Package processor is the runtime of Tideline's pipelines.
//
// A pipeline has two stages, each a consumer group. A [Shuffle] validates what
// producers wrote and copies it to a keyed topic. A [Runner] then gives each
// partition of that topic to one [Processor]. The runtime owns polling,
// assignment, restoring, time and commits, so a processor does no I/O and reads no clock.
package processor

import (
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A Processor holds the state of one partition. Its methods are never called at the same time.
//
// Restore and Step return an error for what they can't read. The runtime reports that and goes on,
// unless it is [keyed.ErrLaterFormat]: then the partition waits for a release that can read it.
type Processor interface {
	// Restore takes each record of its changelog, before anything else.
	Restore(record *kgo.Record, now time.Time) error
	// Step takes the next item. After a restart, those from Output.Keep on come again.
	Step(item keyed.Item, now time.Time) error
	// Settle is called after each run of items, and at least once a tick.
	Settle(Moment) Output
}

// A Start is where a new processor stands.
type Start struct {
	Partition int32
	// From is the offset of its first item. Those from End on are new to the cluster.
	From, End int64
	// Reused is zero unless Kafka has lost the tail of the input. It is then
	// the offset before which others may remember items that are no longer there.
	Reused int64
}

// A Moment is the time and the place of a call to Settle.
type Moment struct {
	Now time.Time
	// Horizon is a time before which all that producers wrote has been stepped,
	// or zero. It stands still while anything lags: a backlog is not an absence.
	Horizon time.Time
	// Disrupted is when the processor started, or when it last found that Kafka
	// had been away or the process frozen. Producers may still be catching up.
	Disrupted time.Time
	// Offset is the next of the input, and ChangelogEnd the next of the changelog.
	Offset, ChangelogEnd int64
}

// An Output is written before the processor is called again.
type Output struct {
	// Changes go to the changelog. If they don't land at ChangelogEnd, somebody
	// else is writing there, and the processor is restored afresh.
	Changes []*kgo.Record
	// Then are written to their own topics once the changes have landed.
	Then []*kgo.Record
	// Keep is the input offset from which a successor has to read. The changelog is of no use before Trim.
	Keep, Trim int64
}

// A Lookback remembers where a partition was some time ago, for a processor that restores by reading again.
type Lookback struct {
	Span  time.Duration
	marks []mark
}

type mark struct {
	at     time.Time
	offset int64
}

// Offset notes a moment, and returns an offset that the partition had reached at least the span before it, or 0.
func (l *Lookback) Offset(m Moment) int64 {
	if n := len(l.marks); n == 0 || m.Now.Sub(l.marks[n-1].at) >= l.Span/64 {
		l.marks = append(l.marks, mark{m.Now, m.Offset})
	}
	for len(l.marks) > 1 && m.Now.Sub(l.marks[1].at) >= l.Span {
		l.marks = l.marks[1:]
	}
	if m.Now.Sub(l.marks[0].at) < l.Span {
		return 0
	}
	return l.marks[0].offset
}
