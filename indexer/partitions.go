package indexer

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A partitionTable shares the node's [handover.Machine] among its goroutines. That package explains the states.
//
// Every change runs under the lock, and publishes a copy of the state that never changes. Readers load that copy and
// take no lock. The roster is told after the lock is released, since it calls back to ask for the announcement.
type partitionTable struct {
	roster     *membership.Roster
	replicaSet string
	ingestOnly bool
	progress   *progress
	flushes    wakeup.Trigger
	now        func() time.Time
	log        *slog.Logger

	published atomic.Pointer[handover.State]

	mu      sync.Mutex
	machine handover.Machine
}

// start publishes the first state, in which the node holds nothing.
func (t *partitionTable) start() { t.published.Store(new(handover.State)) }

// state returns where the partitions stand. The caller must not change it.
func (t *partitionTable) state() *handover.State { return t.published.Load() }

// update changes the machine, and tells all who care if that has changed the state.
func (t *partitionTable) update(change func(*handover.Machine)) {
	t.mu.Lock()
	before := t.state()
	change(&t.machine)
	after := t.machine.State()
	changed := after != *before
	if changed {
		t.published.Store(new(after))
	}
	t.mu.Unlock()
	if !changed {
		return
	}

	if after.Offered() != before.Offered() || after.Assigned != before.Assigned {
		t.log.Info("partitions", "assigned", after.Assigned, "serving", after.Offered())
	}
	if after.CaughtUp != before.CaughtUp {
		t.flushes.Fire()
	}
	t.notify()
}

// notify tells the other nodes, and this node's waiters, that its announcement has changed.
func (t *partitionTable) notify() {
	t.roster.Refresh()
	t.progress.changed.Announce()
}

func (t *partitionTable) cluster() handover.Cluster {
	return handover.Cluster{
		Self:       t.roster.Name(),
		ReplicaSet: t.replicaSet,
		IngestOnly: t.ingestOnly,
		Nodes:      t.roster.Nodes(),
	}
}

// step runs one step of the hand-over. It takes a new probe of the log, or nil.
func (t *partitionTable) step(probe *handover.Probe) handover.Action {
	var action handover.Action
	t.update(func(m *handover.Machine) {
		action = m.Step(handover.Input{Now: t.now(), Cluster: t.cluster(), Progress: t.progress, Probe: probe})
	})
	return action
}

func (t *partitionTable) chooseStandIns(cannotWrite bool) {
	t.update(func(m *handover.Machine) { m.ChooseStandIns(t.cluster(), cannotWrite) })
}

func (t *partitionTable) assign(partitions entity.PartitionSet) {
	t.update(func(m *handover.Machine) { m.Assign(partitions) })
}

func (t *partitionTable) release(partitions entity.PartitionSet) {
	t.update(func(m *handover.Machine) { m.Release(partitions) })
}

func (t *partitionTable) stop() { t.update((*handover.Machine).Stop) }

// upToDate reports whether the following partitions have all but the last few seconds of the log.
func (t *partitionTable) upToDate() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.machine.UpToDate(t.now())
}

// standing returns what the node is about to announce.
func (t *partitionTable) standing(isBehind bool) (standing handover.Standing, overtaken bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	standing = t.machine.Announce(t.now(), t.cluster(), isBehind)
	return standing, t.machine.Overtaken()
}

// allUpToDate reports whether every partition that is applied is up to date, which shows that nothing fails for any.
func (t *partitionTable) allUpToDate() bool { return t.upToDate() && t.state().Loading().Empty() }

// read calls a function that reads the index, if the node answers for some partitions. It checks that again
// afterwards, since a partition that was dropped meanwhile would have seemed empty.
func (t *partitionTable) read(partitions entity.PartitionSet, read func() error) error {
	if !t.state().Answers(partitions) {
		return query.ErrUnavailable
	}
	if err := read(); err != nil {
		return err
	}
	if !t.state().Answers(partitions) {
		return query.ErrUnavailable
	}
	return nil
}

// awaitReady returns once the node is ready and a time has come, or with the context's error. It goes by the node's
// own clock, which it reads whenever the node makes progress or probes the log.
func (t *partitionTable) awaitReady(ctx context.Context, notBefore time.Time) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return t.progress.changed.Await(ctx, func() bool {
		return !t.now().Before(notBefore) && t.state().Ready()
	})
}
