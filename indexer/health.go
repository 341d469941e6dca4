package indexer

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

const checkDiskEvery = 250 * time.Millisecond

// storeHealth knows whether the node may write to its store. Any goroutine may use it.
//
// Ingestion stalls for three reasons, each of which ends in its own way. A pause ends when the operator resumes. A disk
// that is below its limit ends with the first check that finds room. A failure of the store ends when the flusher gets
// a flush through. Reads go on during all three, and Kafka keeps what the node has yet to apply.
type storeHealth struct {
	dir          string
	freeBytes    func(dir string) (int64, error)
	minFreeBytes int64
	flushes      wakeup.Trigger
	// changed is called when a stall begins or ends, with no lock held.
	changed  func()
	troubles *trouble.Board

	paused   atomic.Bool
	diskFull atomic.Bool

	// mu guards unsure, and is held to change failing, so that no failure ends while a partition is unsure.
	mu      sync.Mutex
	failing atomic.Bool
	// unsure are the partitions with a write that failed. It may yet take effect, which the caches would not show.
	unsure entity.PartitionSet
}

// stallReason says why ingestion waits, or is empty.
func (h *storeHealth) stallReason() string {
	switch {
	case h.diskIsFull():
		return "the disk is full"
	case h.storeFails():
		return "the store fails"
	case h.isPaused():
		return "paused"
	default:
		return ""
	}
}

func (h *storeHealth) stalled() bool     { return h.isPaused() || h.cannotWrite() }
func (h *storeHealth) cannotWrite() bool { return h.diskIsFull() || h.storeFails() }
func (h *storeHealth) isPaused() bool    { return h.paused.Load() }
func (h *storeHealth) diskIsFull() bool  { return h.diskFull.Load() }
func (h *storeHealth) storeFails() bool  { return h.failing.Load() }

func (h *storeHealth) setPaused(paused bool) {
	h.paused.Store(paused)
	h.changed()
}

// run watches the disk's free space until the context ends. The flusher doesn't do it, since a flush can take long.
func (h *storeHealth) run(ctx context.Context) {
	ticks := time.Tick(checkDiskEvery)
	for awaitTick(ctx, ticks) {
		if err := h.checkDisk(); err != nil {
			h.storeFailed(err)
		}
	}
}

// checkDisk stops ingestion while there is still room to flush what is in memory.
func (h *storeHealth) checkDisk() error {
	free, err := h.freeBytes(h.dir)
	if err != nil {
		return err
	}
	full := free < h.minFreeBytes
	if full {
		h.troubles.Raise(troubleDiskFull, fmt.Errorf(
			"the disk of %s has less free space than --min-free-disk, so the index takes no writes; reads go on, "+
				"and Kafka keeps the rest. Free some space, but keep that folder, and it goes on by itself",
			h.dir))
	} else {
		h.troubles.Clear(troubleDiskFull)
	}
	wasFull := h.diskFull.Swap(full)
	if wasFull != full {
		h.flushes.Fire()
		h.changed()
	}
	return nil
}

// storeFailed stalls ingestion for an error that leaves no partition in doubt.
func (h *storeHealth) storeFailed(err error) { h.writeFailed(err, entity.PartitionSet{}) }

// writeFailed stalls ingestion for an error of a write to some partitions.
func (h *storeHealth) writeFailed(err error, partitions entity.PartitionSet) {
	h.troubles.Raise(troubleStore, fmt.Errorf(
		"the store in %s fails (%w), so the index takes no writes; reads go on, and Kafka keeps the rest. "+
			"If the disk is full, free some space and it goes on by itself. If not, mend the disk and restart the node",
		h.dir, err))
	wasFailing := h.markFailing(partitions)
	if !wasFailing {
		h.changed()
	}
}

// markFailing notes a failure without reporting it.
func (h *storeHealth) markFailing(unsure entity.PartitionSet) (wasFailing bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.unsure = h.unsure.With(unsure)
	return h.failing.Swap(true)
}

// endFailure lets ingestion go on after a flush has succeeded. The store then knows which writes took effect, and
// reload makes the caches agree with it. If another write fails meanwhile, the failure lasts until the next call.
func (h *storeHealth) endFailure(reload func(entity.PartitionSet) error) error {
	h.mu.Lock()
	unsure := h.unsure
	h.unsure = entity.PartitionSet{}
	h.mu.Unlock()

	if err := reload(unsure); err != nil {
		h.markFailing(unsure)
		return err
	}

	h.mu.Lock()
	h.failing.Store(!h.unsure.Empty())
	h.mu.Unlock()
	h.changed()
	return nil
}

// clearTrouble is for when the store is known to take writes again, which the end of a failure does not yet show.
func (h *storeHealth) clearTrouble() { h.troubles.Clear(troubleStore) }
