package index

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/change"
	"github.com/tideline-feed/tideline/internal/entity"
)

// A Logged change is one with its offset in the timelines topic.
type Logged struct {
	change.Change
	Offset int64
}

// A transaction applies a run of one partition's changes.
type transaction struct {
	*View
	partition int32
	stamp     int64
	*writes
	value []byte
	// offset is that of the change being applied.
	offset int64
	owed   []followUp
	debts  []debt
	// publish brings the caches up to date once the batch is written.
	publish []func()
	verbs   map[string]int
}

// writes are a transaction's. A store inserts keys several times as fast if they
// come in order, so the spaces that have many are gathered apart from the rest.
type writes struct{ batch, cells, metas store.Batch }

var spareWrites = sync.Pool{New: func() any { return new(writes) }}

// Apply applies the changes that follow a partition's checkpoint, in the order
// of the log, and moves the checkpoint to next. If it fails, the partition is
// as it was after some of them. Only one goroutine at a time may apply to a partition.
func (ix *Index) Apply(partition int32, changes []Logged, next Checkpoint) error {
	// Expiry reads the whole partition from the store, so it gets a transaction of its own.
	for i := 0; i < len(changes) && len(changes) > 1; i++ {
		if changes[i].Kind != change.Expired {
			continue
		}
		cut := max(i, 1)
		// The epoch here is not known. It counts again from the next checkpoint on.
		between := Checkpoint{TopicID: next.TopicID, Offset: changes[cut].Offset, Epoch: -1}
		if err := ix.transact(partition, changes[:cut], between); err != nil {
			return err
		}
		changes, i = changes[cut:], -1
	}
	return ix.transact(partition, changes, next)
}

func (ix *Index) transact(partition int32, changes []Logged, next Checkpoint) error {
	w := spareWrites.Get().(*writes)
	defer spareWrites.Put(w)
	w.batch.Reset()
	w.cells.Reset()
	w.metas.Reset()
	tx := &transaction{
		View: ix.view(), partition: partition, stamp: next.Offset, writes: w,
		debts: ix.debts(partition), verbs: make(map[string]int),
	}
	defer tx.close()

	// The outcome doesn't depend on the order, so take one entity at a time,
	// and one activity at a time within it. Each is then read and written once.
	sorted := make([]*Logged, len(changes))
	for i := range changes {
		sorted[i] = &changes[i]
	}
	slices.SortFunc(sorted, func(a, b *Logged) int {
		if a.Entity != b.Entity {
			return cmp.Or(cmp.Compare(len(a.Entity), len(b.Entity)), strings.Compare(a.Entity, b.Entity)) // As their keys sort.
		}
		return cmp.Or(strings.Compare(string(a.Activity), string(b.Activity)), cmp.Compare(a.Offset, b.Offset))
	})
	var settled int64
	for run := range runs(sorted, func(c *Logged) string { return c.Entity }) {
		if run[0].Entity != "" {
			if err := tx.edit(entity.Named(run[0].Entity), run); err != nil {
				return err
			}
			continue
		}
		for _, c := range run {
			if c.Kind == change.Settled {
				settled = max(settled, c.Before)
			} else if err := tx.expire(c); err != nil {
				return err
			}
		}
	}
	tx.settle(settled)
	return tx.commit(next)
}

func (tx *transaction) commit(next Checkpoint) error {
	tx.batch.Put(appendSpace(tx.key[:0], tx.partition, spaceCheckpoint), next.append(tx.value[:0]))
	tx.batch.Append(&tx.metas)
	tx.batch.Append(&tx.cells)
	p := &tx.ix.partitions[tx.partition]
	p.commits.Add(1)
	defer p.commits.Add(1)
	if err := tx.ix.store.Write(&tx.batch); err != nil {
		return err
	}
	for _, publish := range tx.publish {
		publish()
	}
	p.debts.Store(&tx.debts)
	tx.ix.metrics.addVerbs(tx.verbs)
	return nil
}

// runs yields the stretches of list that have equal keys.
func runs[T any, K comparable](list []T, key func(T) K) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		for len(list) > 0 {
			n := 1
			for n < len(list) && key(list[n]) == key(list[0]) {
				n++
			}
			if !yield(list[:n]) {
				return
			}
			list = list[n:]
		}
	}
}
