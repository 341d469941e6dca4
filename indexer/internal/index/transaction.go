package index

import "github.com/tideline-feed/tideline/indexer/internal/store"

// A transaction gathers writes to one partition, and commits them in one batch. Until then neither the store nor the
// caches have any of them, so a transaction that fails is simply dropped.
//
// It belongs to the goroutine that holds the partition's lock.
type transaction struct {
	ix        *Index
	partition int32
	// stamp goes on the blobs that the transaction writes. See package timeline.
	stamp int64
	// format is the store's format version when the transaction began.
	format int

	// view reads the partition as it was before the transaction.
	view   *View
	writes *writeBuffers
	outbox outboxEdit

	// publications bring the caches up to date once the batch is written.
	publications []func()
	// filedByVerb counts the activities that were filed, for the metrics.
	filedByVerb map[string]int
}

// writeBuffers is the memory in which a transaction builds its writes. The next transaction uses it again.
type writeBuffers struct {
	// A store inserts keys several times as fast if they come in order. So the two spaces that get many writes have
	// batches of their own, which are appended to main at the end. All writes to one key must go to the same batch.
	main       store.Batch
	activities store.Batch
	// metas has the metadata of blobs.
	metas store.Batch

	// key and value are for building one write at a time. A batch copies what it is given.
	key, value []byte
}

func (w *writeBuffers) reset() {
	w.main.Reset()
	w.activities.Reset()
	w.metas.Reset()
}

// merge returns all the writes as one batch.
func (w *writeBuffers) merge() *store.Batch {
	w.main.Append(&w.metas)
	w.main.Append(&w.activities)
	return &w.main
}

// begin starts a transaction, which the caller ends whether or not it commits.
func (ix *Index) begin(partition int32, stamp int64) *transaction {
	writes := ix.spareBuffers.Get().(*writeBuffers)
	writes.reset()
	return &transaction{
		ix:          ix,
		partition:   partition,
		stamp:       stamp,
		format:      ix.Format(),
		view:        ix.cachedView(),
		writes:      writes,
		outbox:      outboxEdit{partition: partition, items: ix.outbox(partition).items},
		filedByVerb: make(map[string]int),
	}
}

func (tx *transaction) end() {
	tx.view.close()
	tx.ix.spareBuffers.Put(tx.writes)
}

// publishOnCommit arranges for a change to the caches. These are made in the order in which they were arranged.
func (tx *transaction) publishOnCommit(publish func()) {
	tx.publications = append(tx.publications, publish)
}

// commit writes the transaction, and with it the next checkpoint unless that is nil.
func (tx *transaction) commit(next *Checkpoint) error {
	state := &tx.ix.partitions[tx.partition]
	applied := state.outbox.Load().applied
	// A partition that starts out in a format has nothing to migrate.
	startsMigrated := applied == 0 && tx.format > firstFormat
	if startsMigrated {
		markFormat(&tx.writes.main, tx.partition, tx.format)
	}
	if next != nil {
		applied = next.Offset
		putCheckpoint(&tx.writes.main, tx.partition, *next)
	}
	items := tx.outbox.store(tx.writes)

	// These are the four steps of a publication, which caches.go explains.
	state.commits.Add(1)
	defer state.commits.Add(1)
	if err := tx.ix.store.Write(tx.writes.merge()); err != nil {
		return err
	}
	for _, publish := range tx.publications {
		publish()
	}

	if startsMigrated {
		state.format.Store(int64(tx.format))
	}
	state.outbox.Store(&outbox{items: items, applied: applied})
	tx.ix.metrics.addFiled(tx.filedByVerb)
	return nil
}
