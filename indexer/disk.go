package indexer

import (
	"context"
	"syscall"
	"time"
)

// stalled says why ingestion waits, or is empty.
func (n *Node) stalled() string {
	switch {
	case n.diskFull.Load():
		return "the disk is full"
	case n.paused.Load():
		return "paused"
	default:
		return ""
	}
}

func freeBytes(dir string) (int64, error) {
	var disk syscall.Statfs_t
	err := syscall.Statfs(dir, &disk)
	return int64(disk.Bavail * uint64(disk.Bsize)), err
}

// checkDisk stops ingestion while there is still room to flush what is in memory.
// Neither engine can be relied on to go on reading once a write has failed.
func (n *Node) checkDisk() error {
	free, err := n.config.FreeBytes(n.config.Dir)
	if err != nil {
		return err
	}
	full := free < n.config.MinFreeBytes
	if n.diskFull.Swap(full) == full {
		return nil
	}
	if full {
		n.config.Log.Error("the disk is nearly full, so ingestion waits; reads go on, and Kafka keeps the rest", "dir", n.config.Dir, "free", free)
	} else {
		n.config.Log.Info("the disk has room again")
	}
	n.config.Roster.Refresh()
	n.progress.Announce()
	return nil
}

// flushEvery bounds what a quiet node has to read again after a crash.
const flushEvery = time.Minute

func (n *Node) watchDisk(ctx context.Context) error {
	for check, flush := time.Tick(250*time.Millisecond), time.Tick(flushEvery); ; {
		var err error
		select {
		case <-ctx.Done():
			return nil
		case <-check:
			err = n.checkDisk()
		case <-flush:
			if !n.diskFull.Load() {
				err = n.store.Flush()
			}
		}
		if err != nil {
			n.config.Log.Warn("trouble with the disk", "dir", n.config.Dir, "err", err)
		}
	}
}
