package indexer

import (
	"errors"
	"fmt"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// The causes of the troubles that an index node raises, besides those of its writes to the log.
const (
	troubleDiverged   = "index_diverged"
	troubleDamaged    = "index_damaged"
	troubleTooNew     = "index_too_old"
	troubleStore      = "index_store"
	troubleDiskFull   = "disk_full"
	troubleLog        = "index_log"
	troubleFetch      = "index_fetch"
	troubleBackup     = "backup"
	troubleStoreFiles = "index_compaction"
)

// A halt is why a partition is held but not applied. The node goes on with all the others.
//
// A partition has diverged when its log is no longer the one that it was read from. It may then be the last copy of
// what Kafka has lost. So it is never dropped, restored over or backed up, and its outbox is not written, until an
// operator either writes it back to Kafka or gives it up.
//
// Signs of divergence come quickly and can be wrong, as from a broker that has been cut off. So a sign only makes a
// partition a suspect, which halts it, and a comparison with the log then confirms that or lets it go on. From a
// confirmed halt it goes on only with proof that its records are back. To let it go on as soon as nothing speaks
// against it is tempting, but that is also how a log looks once it has grown back and been compacted.
type halt struct {
	cause     string
	reason    error
	confirmed bool
}

var errDivergedEarlier = errors.New("that was found before the node was restarted")

// halt stops a partition. Reads that it was answering go on.
func (n *Node) halt(p int32, why halt) {
	one := entity.Range(p, p+1)
	n.update(func(h *holding) {
		if h.diverged.Has(p) && !why.confirmed {
			return
		}
		n.holdings.halts[p] = why
		h.halted.Add(p)
		if why.cause == troubleDiverged {
			h.diverged.Add(p)
		}
		h.standIn = h.standIn.With(h.serving.Within(one))
		h.following = h.following.Without(one)
		h.serving = h.serving.Without(one)
		h.retiring = h.retiring.Without(one)
	})
	n.voidPositionIfDiverged(p)
}

// voidPositionIfDiverged keeps a write that waits from taking an offset of the old log for one of the new.
func (n *Node) voidPositionIfDiverged(p int32) {
	if n.holding().diverged.Has(p) {
		n.progress.partitions[p].position.Store(0)
	}
}

// suspect halts a partition until it has been compared with the log.
func (n *Node) suspect(p int32, sign error) {
	n.halt(p, halt{cause: troubleDiverged, reason: fmt.Errorf("%s/%d: %w", n.topic, p, sign)})
}

func (n *Node) haltOf(p int32) (_ halt, halted bool) {
	n.holdings.mu.Lock()
	defer n.holdings.mu.Unlock()
	return n.holdings.halts[p], n.holding().halted.Has(p)
}

// needsProof reports whether only the return of its records can end the halt. Another topic shows in every check.
func (h halt) needsProof() bool { return h.confirmed && !errors.Is(h.reason, history.ErrOtherTopic) }

// staysHalted reports whether a partition remains halted though a report has nothing against it.
func (n *Node) staysHalted(p int32, report *history.Report) bool {
	why, halted := n.haltOf(p)
	if !halted {
		return false
	}
	return why.cause != troubleDiverged || why.needsProof() && !report.Proven.Has(p)
}

// haltedBy returns the partitions that are halted for a cause, and the reason of the first.
func (n *Node) haltedBy(cause string) (partitions entity.PartitionSet, reason error) {
	for p := range n.holding().halted.All() {
		why, halted := n.haltOf(p)
		if !halted || why.cause != cause {
			continue
		}
		if partitions.Empty() {
			reason = why.reason
		}
		partitions.Add(p)
	}
	return partitions, reason
}

// haltMessages take the partitions, a reason and the node's name.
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

// showHalts makes the troubles agree with the halts.
func (n *Node) showHalts() {
	for cause, message := range haltMessages {
		partitions, reason := n.haltedBy(cause)
		if partitions.Empty() {
			n.troubles.Clear(cause)
			continue
		}
		n.troubles.Raise(cause, fmt.Errorf(message, namePartitions(partitions), reason, n.config.Roster.Name()))
	}
}

// namePartitions lists them if that is short.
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

// chooseStandIns decides which partitions the node serves though it can't bring them up to date.
//
// An old feed is better than none, but worse than any that is newer. So the node starts to serve such a partition only
// if nobody else serves it, and stops once a replica that is up to date does. A node that stands in counts as behind,
// so two of them never both give way. A partition that has never caught up is not an old feed but part of one, and is
// not served.
func (n *Node) chooseStandIns() {
	served := n.servedByOthers(nil)
	fresh := n.servedByOthers(func(other *membership.Node) bool { return other.Index != nil && !other.Index.Behind })
	n.update(func(h *holding) {
		stuck := h.halted
		if n.cannotWrite() {
			stuck = h.held
		}
		stuck = stuck.Within(h.caughtUp).Without(h.serving).Without(h.retiring)
		h.standIn = h.standIn.Without(fresh).With(stuck.Without(served))
	})
}
