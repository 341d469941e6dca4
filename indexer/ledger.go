package indexer

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A ledger is what a node knows about its store that the store itself does not say. It is a file beside the store,
// which is written after each flush and describes the moment before it. So it never claims more than the store has.
// It may claim less, as after a crash or a release that doesn't know it, and the node can do without it.
type ledger struct {
	// CaughtUp are the partitions that have at some time had all of the log, though that may have been nothing.
	CaughtUp entity.PartitionSet `json:"caught_up"`
	// Diverged are those that only proof lets go on.
	Diverged  entity.PartitionSet       `json:"diverged"`
	Bookmarks map[int32]*kafka.Bookmark `json:"bookmarks"`
	// Compacted is when the last compaction that succeeded began.
	Compacted time.Time `json:"compacted"`
}

// ledgerState is what the node needs to write the next one.
type ledgerState struct {
	compacted atomic.Pointer[time.Time]

	mu      sync.Mutex
	written []byte
}

func (n *Node) ledgerPath() string { return filepath.Join(n.config.Dir, "ledger.json") }

// loadLedger takes the partitions that have anything in the store.
func (n *Node) loadLedger(stored entity.PartitionSet) ledger {
	var saved ledger
	content, err := n.config.Disk.ReadFile(n.ledgerPath())
	if err == nil {
		err = json.Unmarshal(content, &saved)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.config.Log.Warn("starting without the index's ledger", "file", n.ledgerPath(), "err", err)
	}
	if err != nil || stored.Empty() {
		saved = ledger{CaughtUp: stored, Compacted: n.config.Now()}
	} else {
		n.ledger.written = content
	}
	n.ledger.compacted.Store(&saved.Compacted)
	return saved
}

// flush makes the store, and then the ledger, outlast a crash.
func (n *Node) flush() error {
	n.ledger.mu.Lock()
	defer n.ledger.mu.Unlock()
	content, err := json.Marshal(n.currentLedger())
	if err != nil {
		return err
	}
	if err := n.store.Flush(); err != nil {
		return err
	}
	if bytes.Equal(content, n.ledger.written) {
		return nil
	}
	if err := n.config.Disk.ReplaceFile(n.ledgerPath(), content); err != nil {
		return err
	}
	n.ledger.written = content
	return nil
}

func (n *Node) currentLedger() ledger {
	h := n.holding()
	current := ledger{
		CaughtUp:  h.caughtUp,
		Bookmarks: make(map[int32]*kafka.Bookmark),
		Compacted: *n.ledger.compacted.Load(),
	}
	for p := range h.held.All() {
		if bookmark := n.progress.partitions[p].bookmark.Load(); bookmark != nil {
			current.Bookmarks[p] = bookmark
		}
	}
	for p := range h.diverged.All() {
		if why, _ := n.haltOf(p); why.needsProof() {
			current.Diverged.Add(p)
		}
	}
	return current
}
