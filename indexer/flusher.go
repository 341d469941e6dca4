package indexer

import (
	"context"
	"log/slog"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

const (
	// flushEvery bounds what a quiet node has to read again after a crash.
	flushEvery      = time.Minute
	retryStoreEvery = time.Second
)

// A flusher makes the store and the ledger survive a crash, and finds out when a store that has failed works again.
//
// It needs no lock. [Open] uses it first, then its own loop, and [Node.Run] once more after that has ended.
type flusher struct {
	store  store.Store
	index  *index.Index
	ledger *ledgerFile
	// requests is how the other parts ask for a flush, after a change that the ledger should not be long without.
	requests   wakeup.Trigger
	partitions *partitionTable
	progress   *progress
	halts      *halts
	health     *storeHealth
	log        *slog.Logger
}

func (f *flusher) run(ctx context.Context) {
	flushTicks := time.Tick(flushEvery)
	retryTicks := time.Tick(retryStoreEvery)
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-flushTicks:
			err = f.flushUnlessFailing()
		case <-f.requests:
			err = f.flushUnlessFailing()
		case <-retryTicks:
			err = f.recoverFromFailure()
		}
		if err != nil {
			f.health.storeFailed(err)
		}
	}
}

func (f *flusher) flushUnlessFailing() error {
	if f.health.storeFails() {
		return nil
	}
	return f.flush()
}

// recoverFromFailure ends a failure of the store if a flush succeeds, and later ends its trouble.
func (f *flusher) recoverFromFailure() error {
	if !f.health.storeFails() {
		// A flush can succeed where a write goes on failing, so the trouble lasts until the node is up to date.
		if f.health.isPaused() || f.partitions.allUpToDate() {
			f.health.clearTrouble()
		}
		return nil
	}
	if f.health.diskIsFull() {
		return nil
	}
	if err := f.flush(); err != nil {
		return err
	}
	return f.health.endFailure(f.index.Reload)
}

// flush saves the store, and then a ledger of the moment before that.
func (f *flusher) flush() error {
	before := f.currentLedger()
	if err := f.store.Flush(); err != nil {
		return err
	}
	return f.ledger.save(before)
}

// flushAtStop is the last flush. Its failure is no reason for the process to fail, since Kafka has what it loses.
func (f *flusher) flushAtStop() {
	if err := f.flush(); err != nil {
		f.log.Warn("could not save the index, so its latest changes will be read again", "err", err)
		f.health.markFailing(entity.PartitionSet{})
	}
}

func (f *flusher) currentLedger() ledger {
	state := f.partitions.state()
	bookmarks := make(map[int32]*kafka.Bookmark)
	for partition := range state.Held.All() {
		if bookmark := f.progress.of(partition).bookmark.Load(); bookmark != nil {
			bookmarks[partition] = bookmark
		}
	}
	return ledger{
		CaughtUp:  state.CaughtUp,
		Diverged:  f.halts.needingProof(),
		Bookmarks: bookmarks,
		Compacted: f.ledger.lastCompaction(),
	}
}
