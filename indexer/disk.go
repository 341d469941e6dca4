package indexer

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// stalled says why ingestion waits, or is empty.
func (n *Node) stalled() string {
	switch {
	case n.diskFull.Load():
		return "the disk is full"
	case n.failure.active.Load():
		return "the store fails"
	case n.paused.Load():
		return "paused"
	default:
		return ""
	}
}

func (n *Node) cannotWrite() bool { return n.diskFull.Load() || n.failure.active.Load() }

// announceStall tells all who care that [Node.stalled] has changed.
func (n *Node) announceStall() {
	n.config.Roster.Refresh()
	n.progress.Announce()
}

// checkDisk stops ingestion while there is still room to flush what is in memory.
func (n *Node) checkDisk() error {
	free, err := n.config.FreeBytes(n.config.Dir)
	if err != nil {
		return err
	}
	full := free < n.config.MinFreeBytes
	if full {
		n.troubles.Raise(troubleDiskFull, fmt.Errorf(
			"the disk of %s has less free space than --min-free-disk, so the index takes no writes; reads go on, "+
				"and Kafka keeps the rest. Free some space, but keep that folder, and it goes on by itself",
			n.config.Dir))
	} else {
		n.troubles.Clear(troubleDiskFull)
	}
	if n.diskFull.Swap(full) != full {
		n.flushSoon()
		n.announceStall()
	}
	return nil
}

// A storeFailure stalls ingestion from an error of the store until a flush succeeds.
type storeFailure struct {
	active atomic.Bool

	mu sync.Mutex
	// unsure are the partitions with a write that failed. It may yet take effect, behind the back of the caches.
	unsure entity.PartitionSet
}

func (n *Node) storeFailed(err error, unsure entity.PartitionSet) {
	n.troubles.Raise(troubleStore, fmt.Errorf(
		"the store in %s fails (%w), so the index takes no writes; reads go on, and Kafka keeps the rest. "+
			"If the disk is full, free some space and it goes on by itself. If not, mend the disk and restart the node",
		n.config.Dir, err))
	n.failure.mu.Lock()
	n.failure.unsure = n.failure.unsure.With(unsure)
	began := !n.failure.active.Swap(true)
	n.failure.mu.Unlock()
	if began {
		n.announceStall()
	}
}

// retryStore ends a failure if the store takes writes again.
func (n *Node) retryStore() error {
	if err := n.flush(); err != nil {
		return err
	}
	defer n.announceStall()
	n.failure.mu.Lock()
	defer n.failure.mu.Unlock()
	if err := n.index.Reload(n.failure.unsure); err != nil {
		return err
	}
	n.failure.unsure = entity.PartitionSet{}
	n.failure.active.Store(false)
	return nil
}

const (
	// flushEvery bounds what a quiet node has to read again after a crash.
	flushEvery      = time.Minute
	checkDiskEvery  = 250 * time.Millisecond
	retryStoreEvery = time.Second
)

// flushSoon is for a change that the ledger should not be long without.
func (n *Node) flushSoon() {
	select {
	case n.flushDue <- struct{}{}:
	default:
	}
}

func (n *Node) watchDisk(ctx context.Context) error {
	for ticker := time.Tick(checkDiskEvery); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker:
		}
		if err := n.checkDisk(); err != nil {
			n.storeFailed(err, entity.PartitionSet{})
		}
	}
}

// keepFlushing is apart from [Node.watchDisk], since a flush can take long.
func (n *Node) keepFlushing(ctx context.Context) error {
	flush := time.Tick(flushEvery)
	retry := time.Tick(retryStoreEvery)
	for {
		var err error
		select {
		case <-ctx.Done():
			return nil
		case <-flush:
			err = n.flushUnlessFailing()
		case <-n.flushDue:
			err = n.flushUnlessFailing()
		case <-retry:
			failing := n.failure.active.Load()
			if failing && !n.diskFull.Load() {
				err = n.retryStore()
			}
			// A flush can succeed where a write goes on failing, so the trouble lasts until the node is up to date.
			if !failing && (n.paused.Load() || n.keepsUp()) {
				n.troubles.Clear(troubleStore)
			}
		}
		if err != nil {
			n.storeFailed(err, entity.PartitionSet{})
		}
	}
}

func (n *Node) flushUnlessFailing() error {
	if n.failure.active.Load() {
		return nil
	}
	return n.flush()
}
