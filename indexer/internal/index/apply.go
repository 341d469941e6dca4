package index

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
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
	// format is the store's when the transaction began, and part its [debt.part].
	format int
	part   int64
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
	// A digest proves that the cluster's format level has risen, whether or not this node has heard yet.
	hasDigest := func(c Logged) bool { return c.Version.Digest != 0 }
	if ix.Format() < formatWithOrphans && slices.ContainsFunc(changes, hasDigest) {
		if err := ix.RaiseFormat(formatWithOrphans); err != nil {
			return err
		}
	}
	ix.partitions[partition].writing.Lock()
	defer ix.partitions[partition].writing.Unlock()

	// An expiry reads the whole partition from the store, so it shares no transaction with other changes.
	for {
		n := slices.IndexFunc(changes, func(c Logged) bool { return c.Kind == change.Expired })
		if n < 0 {
			return ix.transact(partition, changes, next)
		}
		isExpiry := n == 0
		n = max(n, 1)
		checkpoint := next
		if n < len(changes) {
			// The epoch here is not known. It counts again from the next checkpoint on.
			checkpoint = Checkpoint{TopicID: next.TopicID, Offset: changes[n].Offset, Epoch: -1}
		}
		var err error
		if isExpiry {
			err = ix.expire(partition, &changes[0], checkpoint)
		} else {
			err = ix.transact(partition, changes[:n], checkpoint)
		}
		if err != nil || n == len(changes) {
			return err
		}
		changes = changes[n:]
	}
}

// begin starts a transaction, which the caller ends whether or not it commits.
func (ix *Index) begin(partition int32, stamp int64) *transaction {
	w := spareWrites.Get().(*writes)
	w.batch.Reset()
	w.cells.Reset()
	w.metas.Reset()
	return &transaction{
		View:      ix.view(),
		partition: partition,
		stamp:     stamp,
		format:    ix.Format(),
		writes:    w,
		debts:     ix.outbox(partition).debts,
		verbs:     make(map[string]int),
	}
}

func (tx *transaction) end() {
	tx.close()
	spareWrites.Put(tx.writes)
}

// transact applies changes of which none is an expiry.
func (ix *Index) transact(partition int32, changes []Logged, next Checkpoint) error {
	tx := ix.begin(partition, next.Offset)
	defer tx.end()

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
			}
		}
	}
	tx.settle(settled)
	return tx.commit(&next)
}

// commit writes the transaction, and with it the next checkpoint unless that is nil.
func (tx *transaction) commit(next *Checkpoint) error {
	p := &tx.ix.partitions[tx.partition]
	applied := p.outbox.Load().applied
	// A partition that starts out in a format has nothing to migrate.
	startsMigrated := applied == 0 && tx.format > firstFormat
	if startsMigrated {
		markFormat(&tx.batch, tx.partition, tx.format)
	}
	if next != nil {
		applied = next.Offset
		tx.batch.Put(appendSpace(tx.key[:0], tx.partition, spaceCheckpoint), next.append(tx.value[:0]))
	}
	tx.storeDebt()
	tx.batch.Append(&tx.metas)
	tx.batch.Append(&tx.cells)
	p.commits.Add(1)
	defer p.commits.Add(1)
	if err := tx.ix.store.Write(&tx.batch); err != nil {
		return err
	}
	for _, publish := range tx.publish {
		publish()
	}
	if startsMigrated {
		p.format.Store(int64(tx.format))
	}
	p.outbox.Store(&outbox{debts: tx.debts, applied: applied})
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
