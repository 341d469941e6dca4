package realtime

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// Subscriptions as leases.
//
// A dispatcher sends a frontend only the topics that have subscribers there, so it has to know which those are. To tell
// it by a call is tempting. But the call would race with the events, so nobody could say from which event on a
// subscription counts. And what a dispatcher was told would die with it.
//
// So a frontend writes its subscriptions, as leases, into the keyed topic that also holds the events. A lease goes to
// the partition of its topics, and has a position there. Whoever owns the partition, now or after any restart, reads
// the same items in the same order, and sends the frontend every event of a topic that comes after the topic's lease.
//
// A topic goes through these stages:
//
//	added     It has a subscriber, and its liveAt is 0.
//	written   Kafka has its lease. Its liveAt is the position after that write.
//	live      The frontend's position in the partition has reached liveAt. No later event can be missed.
//	emptied   It has no subscriber. The next write removes it, unless one has come back.
//
// A client is told that it is connected only once all its topics are live. So it gets whatever is published after that.
//
// One goroutine writes all leases, one batch at a time, so they reach Kafka in the order in which things happened. All
// that changes during a write goes into the next. It holds the lock to collect a batch and to note the outcome, and not
// while it writes. A batch that has failed is written again whole, which leaves the same subscriptions even if a part
// of it had landed.
//
// Renewal. Every 30 s the frontend lists all its topics in each partition, between a Begin and an End. A dispatcher can
// therefore be restored from the last minutes of its partition, and can forget a frontend that has died.
//
// Confirmation. When the frontend's position passes a lease that it has written, the whole way works: into Kafka, to
// the dispatcher and back here. An empty lease goes out every 5 s as a probe, so that there is always one to wait for.
// The frontend is ready while every partition has confirmed a lease that was written in the last 20 s.
//
// Reset. A frontend can lose its position in a partition, in three ways:
//
//   - It has just started, and has none.
//   - The dispatcher answers that the events from there are gone, or that it has no list of this frontend's topics.
//   - A lease lands at a position that the frontend has passed already, so Kafka has lost the tail of the partition.
//
// The cure is the same for all. The frontend lists its topics again, moves its position to the end of that list, and
// sends a reset to those who subscribe in the partition. The partition's listener does not call the dispatcher again
// until that is done.

const (
	probeEvery = 5 * time.Second
	// stuckAfter is the age of a partition's latest confirmed lease at which the frontend is no longer ready.
	stuckAfter = 4 * probeEvery
	// maxLeaseTopics keeps one lease well within a record.
	maxLeaseTopics = 256
)

// The leaseWriter tells the dispatchers which topics have subscribers here, and finds out whether they answer.
type leaseWriter struct {
	mu *sync.Mutex
	// frontend is the name under which the dispatchers know this run of the frontend.
	frontend string
	cluster  *kafka.Cluster
	events   *keyed.Writer
	due      wakeup.Trigger
	order    *order
	topics   *topicTable
	merger   *merger
	registry *registry
	changes  *changeLog
	now      func() time.Time
	log      *slog.Logger

	// The frontend's lock guards the elements of partitions.
	partitions []leaseState
}

// A leaseState is where the leases of one partition stand.
type leaseState struct {
	// renewalDue asks the next write to list all topics.
	renewalDue bool
	// resetting is set from when the position is lost until a list of all topics has given a new one.
	resetting bool
	// confirmed is when the latest lease that has come back was written.
	confirmed time.Time
	// awaited is the write whose return will be the next confirmation, or zero.
	awaited leaseWrite
}

// A leaseWrite is when some leases were written, and the position just after them.
type leaseWrite struct {
	at  time.Time
	end int64
}

// newLeaseStates returns partitions that have no position yet.
func newLeaseStates(partitions int) []leaseState {
	return slices.Repeat([]leaseState{{renewalDue: true, resetting: true}}, partitions)
}

// run writes leases until the context ends.
func (w *leaseWriter) run(ctx context.Context) error {
	probes := time.Tick(probeEvery)
	renewals := time.Tick(liveproto.RenewEvery)
	probing := false
	for ctx.Err() == nil {
		err := w.write(ctx, probing)
		if err != nil && ctx.Err() == nil {
			return err
		}
		probing = false
		select {
		case <-ctx.Done():
		case <-w.due:
		case <-probes:
			probing = true
		case <-renewals:
			w.renewAll()
		}
	}
	return nil
}

// renewAll has the next write repeat all that must not drop out of the dispatchers' history.
func (w *leaseWriter) renewAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := range w.partitions {
		w.partitions[i].renewalDue = true
	}
	for c := range w.registry.allLocked() {
		w.changes.renewLocked(c)
	}
}

// A leasePlan is what one write does in one partition.
type leasePlan struct {
	leases []liveproto.Lease
	// added are the topics that go live by it.
	added []*topic
	// endsReset is set if the partition goes on from the end of this write.
	endsReset bool
	// passed is the frontend's position before the write.
	passed int64
}

// write writes all that is pending. If it is probing, it writes at least an empty lease to every partition.
func (w *leaseWriter) write(ctx context.Context, probing bool) error {
	started := w.now()
	items := w.events.NewBatch()
	w.mu.Lock()
	changesVersion := w.changes.takeLocked(items)
	w.mu.Unlock()
	plans := make([]leasePlan, len(w.partitions))
	for i := range plans {
		partition := int32(i)
		plans[i] = w.plan(partition, probing)
		for _, lease := range plans[i].leases {
			lease.Frontend = w.frontend
			items.AddTo(partition, keyed.Origin{}, lease.Append(nil))
		}
	}

	err := w.cluster.RetryReportingStalls(ctx, "subscriptions", "writing subscriptions", func() error {
		return w.events.Write(ctx, items)
	})
	if err != nil {
		return err
	}

	ends := make(map[int32]int64)
	for _, record := range items.Records() {
		ends[record.Partition] = keyed.PositionOf(record.Offset + 1)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.changes.markSavedLocked(changesVersion)
	for partition, end := range ends {
		w.noteWrittenLocked(partition, &plans[partition], leaseWrite{at: started, end: end})
	}
	w.order.progress.Announce()
	return nil
}

// plan takes a partition's pending changes. The lock is taken for each partition apart, since a renewal can be long.
func (w *leaseWriter) plan(partition int32, probing bool) leasePlan {
	w.mu.Lock()
	defer w.mu.Unlock()
	state := &w.partitions[partition]
	added, removed := w.topics.takeChangesLocked(partition)
	plan := leasePlan{added: added, passed: w.order.place.Positions[partition]}
	if state.renewalDue {
		state.renewalDue = false
		plan.endsReset = state.resetting
		plan.leases = append(plan.leases, liveproto.Lease{Action: liveproto.Begin})
		plan.list(liveproto.Add, w.topics.namesLocked(partition))
		plan.leases = append(plan.leases, liveproto.Lease{Action: liveproto.End})
		return plan
	}

	plan.list(liveproto.Remove, removed)
	plan.list(liveproto.Add, namesOf(added))
	if probing && len(plan.leases) == 0 {
		plan.leases = append(plan.leases, liveproto.Lease{Action: liveproto.Add})
	}
	return plan
}

// list adds as many leases as some topics need, which is none for no topics.
func (p *leasePlan) list(action liveproto.Action, topics []string) {
	for some := range slices.Chunk(topics, maxLeaseTopics) {
		p.leases = append(p.leases, liveproto.Lease{Action: action, Topics: some})
	}
}

func namesOf(topics []*topic) []string {
	names := make([]string, len(topics))
	for i, t := range topics {
		names[i] = t.name
	}
	return names
}

// noteWrittenLocked acts on a plan that Kafka has taken.
func (w *leaseWriter) noteWrittenLocked(partition int32, plan *leasePlan, written leaseWrite) {
	state := &w.partitions[partition]
	w.topics.markLiveLocked(plan.added, written.end)
	switch {
	case plan.endsReset:
		w.merger.skipLocked(partition, written.end)
		state.resetting = false
		// If Kafka has lost the tail of the partition, positions from before may lie beyond the new one.
		state.awaited = leaseWrite{}
		w.topics.limitLiveAtLocked(partition, written.end)
	case written.end <= plan.passed:
		w.log.Warn("Kafka has lost events that this frontend had, so its clients are told to reset",
			"partition", partition)
		w.startResetLocked(partition)
	}
	// A write that is awaited already stays so. If each replaced the last, a frontend that lags would confirm none.
	if state.awaited.end == 0 {
		state.awaited = written
	}
}

// startReset gives up the frontend's position in a partition.
func (w *leaseWriter) startReset(partition int32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.startResetLocked(partition)
}

func (w *leaseWriter) startResetLocked(partition int32) {
	w.partitions[partition].renewalDue = true
	w.partitions[partition].resetting = true
	w.due.Fire()
}

// awaitPosition returns once the frontend has a position in a partition.
func (w *leaseWriter) awaitPosition(ctx context.Context, partition int32) error {
	return w.order.await(ctx, func() bool { return !w.partitions[partition].resetting })
}

// confirmLocked notes that a partition's dispatcher has sent all before a position.
func (w *leaseWriter) confirmLocked(partition int32, position int64) {
	state := &w.partitions[partition]
	if state.awaited.end != 0 && position >= state.awaited.end {
		state.confirmed = state.awaited.at
		state.awaited = leaseWrite{}
	}
}

// confirmedSinceLocked reports whether a lease that was written after some time has come back. If so, the frontend has
// passed all that the partition held at that time.
func (w *leaseWriter) confirmedSinceLocked(partition int32, since time.Time) bool {
	return w.partitions[partition].confirmed.After(since)
}

// checkDelivery returns an error that names the last partition whose leases don't come back, if there is one.
func (w *leaseWriter) checkDelivery() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.now()
	for partition, state := range slices.Backward(w.partitions) {
		if now.Sub(state.confirmed) > stuckAfter {
			return fmt.Errorf("no dispatcher delivers partition %d of the events", partition)
		}
	}
	return nil
}
