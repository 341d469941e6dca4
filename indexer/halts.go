package indexer

import (
	"errors"
	"fmt"
	"sync"

	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// A halt is why a partition is held but not applied. The node goes on with all the others.
//
// A partition has diverged when its log is no longer the one that it was read from. It may then be the last copy of
// what Kafka has lost. So it is never dropped, restored over or backed up, and its outbox is not written, until an
// operator either writes it back to Kafka or gives it up.
//
// Signs of divergence come quickly and can be wrong, as from a broker that has been cut off. So a sign only makes a
// partition a suspect, which halts it. A comparison with the log then confirms the halt or ends it. A confirmed halt
// ends only with proof that the records are back. To end it as soon as nothing speaks against the partition is
// tempting, but that is also how a log looks once it has grown back and been compacted.
type halt struct {
	// cause is troubleDiverged, troubleDamaged or troubleTooNew.
	cause  string
	reason error
	// confirmed is set once a comparison with the log has shown the divergence.
	confirmed bool
}

var errDivergedEarlier = errors.New("that was found before the node was restarted")

// needsProof reports whether only the return of the partition's records can end the halt.
// That is not so if the topic is another one, since every comparison shows that afresh.
func (h halt) needsProof() bool { return h.confirmed && !errors.Is(h.reason, history.ErrOtherTopic) }

// halts knows why each halted partition is so, and shows that as troubles. Any goroutine may halt a partition. Only the
// reconciler ends a halt, after a comparison with the log or by dropping the partition.
type halts struct {
	partitions *partitionTable
	progress   *progress
	topic      string
	node       string
	troubles   *trouble.Board

	// mu guards byPartition. It is held while the table is told of a halt, so a halted partition always has its entry.
	mu sync.Mutex
	// byPartition counts only for the partitions that the table has as halted.
	byPartition [entity.Partitions]halt
}

// halt stops a partition. Reads that it was answering go on.
func (h *halts) halt(partition int32, why halt) {
	h.mu.Lock()
	h.partitions.update(func(m *handover.Machine) {
		if state := m.State(); state.Diverged.Has(partition) && !why.confirmed {
			return // What is known already says more.
		}
		h.byPartition[partition] = why
		m.Halt(partition, why.cause == troubleDiverged)
	})
	h.mu.Unlock()
	h.resetPositionIfDiverged(partition)
}

// suspect halts a partition until it has been compared with the log.
func (h *halts) suspect(partition int32, sign error) {
	reason := fmt.Errorf("%s/%d: %w", h.topic, partition, sign)
	h.halt(partition, halt{cause: troubleDiverged, reason: reason})
}

// confirm halts a partition that a comparison has shown not to match the log.
func (h *halts) confirm(partition int32, reason error) {
	h.halt(partition, halt{cause: troubleDiverged, reason: reason, confirmed: true})
}

// resetPositionIfDiverged keeps a write that waits from taking an offset of the old log for one of the new.
// Whoever raises a position calls it afterwards, since the partition may have been halted meanwhile.
func (h *halts) resetPositionIfDiverged(partition int32) {
	if h.partitions.state().Diverged.Has(partition) {
		h.progress.of(partition).position.Store(0)
	}
}

func (h *halts) of(partition int32) (why halt, halted bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.byPartition[partition], h.partitions.state().Halted.Has(partition)
}

// staysHalted reports whether a partition remains halted though a report has nothing against it.
func (h *halts) staysHalted(partition int32, report *history.Report) bool {
	why, halted := h.of(partition)
	if !halted {
		return false
	}
	if why.cause != troubleDiverged {
		return true
	}
	return why.needsProof() && !report.Proven.Has(partition)
}

// needingProof returns the partitions whose halts a restart must not forget.
func (h *halts) needingProof() entity.PartitionSet {
	var partitions entity.PartitionSet
	for partition := range h.partitions.state().Diverged.All() {
		if why, _ := h.of(partition); why.needsProof() {
			partitions.Add(partition)
		}
	}
	return partitions
}

// withCause returns the partitions that are halted for a cause, and the reason of the first.
func (h *halts) withCause(cause string) (partitions entity.PartitionSet, reason error) {
	for partition := range h.partitions.state().Halted.All() {
		why, halted := h.of(partition)
		if !halted || why.cause != cause {
			continue
		}
		if partitions.Empty() {
			reason = why.reason
		}
		partitions.Add(partition)
	}
	return partitions, reason
}

// haltMessages are formats, by cause. Each takes the partitions, a reason and the node's name.
var haltMessages = map[string]string{
	troubleDiverged: "the index does not match Kafka in %s (%w), and takes no more writes there. " +
		"It may have the last copy of what Kafka has lost, so keep its folder. " +
		"If --kafka and --topic-prefix are right, run `tideline admin recover --node %s` to write it back, " +
		"or `tideline admin discard --node %[3]s` to give it up",
	troubleDamaged: "the index takes no more writes in %s (%w). " +
		"Run `tideline admin discard --node %s` to load that part again from the backups and Kafka",
	troubleTooNew: "the index takes no more writes in %s (%w). " +
		"Nothing is lost: %s goes on from there once it is upgraded",
}

// updateTroubles makes the troubles agree with the halts.
func (h *halts) updateTroubles() {
	for cause, message := range haltMessages {
		partitions, reason := h.withCause(cause)
		if partitions.Empty() {
			h.troubles.Clear(cause)
			continue
		}
		h.troubles.Raise(cause, fmt.Errorf(message, namePartitions(partitions), reason, h.node))
	}
}

// namePartitions lists some partitions if the list is short, and else counts them.
func namePartitions(partitions entity.PartitionSet) string {
	const longest = 60
	list := partitions.String()
	switch {
	case partitions.Len() == 1:
		return "partition " + list
	case len(list) <= longest:
		return "the partitions " + list
	default:
		return fmt.Sprint(partitions.Len(), " partitions")
	}
}
