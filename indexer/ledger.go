package indexer

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/disk"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A ledger is what a node knows about its store that the store itself does not say. It is a file beside the store,
// which is written after each flush and describes the moment before it. So it never claims more than the store has.
// It may claim less, as after a crash or a release that doesn't know it, and the node can do without it.
type ledger struct {
	// CaughtUp are the partitions that have at some time had all of the log, though that may have been nothing.
	CaughtUp entity.PartitionSet `json:"caught_up"`
	// Diverged are the partitions whose halts end only with proof that their records are back.
	Diverged  entity.PartitionSet       `json:"diverged"`
	Bookmarks map[int32]*kafka.Bookmark `json:"bookmarks"`
	// Compacted is when the last compaction that succeeded began.
	Compacted time.Time `json:"compacted"`
}

// A ledgerFile reads and writes the ledger. The loader loads it once, and from then on only the flusher saves it.
type ledgerFile struct {
	disk disk.Disk
	path string
	now  func() time.Time
	log  *slog.Logger

	// content is what the file is known to hold.
	content []byte
	// compacted is the one entry that no other part holds. Any goroutine may use it.
	compacted atomic.Pointer[time.Time]
}

// load takes the partitions that have anything in the store. Without a ledger, it counts those as caught up.
func (f *ledgerFile) load(stored entity.PartitionSet) ledger {
	saved, content, err := f.read()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.log.Warn("starting without the index's ledger", "file", f.path, "err", err)
	}
	// A ledger beside an empty store may be left from an earlier one.
	if err != nil || stored.Empty() {
		saved = ledger{CaughtUp: stored, Compacted: f.now()}
		content = nil
	}
	f.content = content
	f.setLastCompaction(saved.Compacted)
	return saved
}

func (f *ledgerFile) read() (saved ledger, content []byte, err error) {
	content, err = f.disk.ReadFile(f.path)
	if err != nil {
		return ledger{}, nil, err
	}
	err = json.Unmarshal(content, &saved)
	return saved, content, err
}

// save writes a ledger, unless the file has it already.
func (f *ledgerFile) save(current ledger) error {
	content, err := json.Marshal(current)
	if err != nil {
		return err
	}
	if bytes.Equal(content, f.content) {
		return nil
	}
	if err := f.disk.ReplaceFile(f.path, content); err != nil {
		return err
	}
	f.content = content
	return nil
}

func (f *ledgerFile) lastCompaction() time.Time { return *f.compacted.Load() }

func (f *ledgerFile) setLastCompaction(began time.Time) { f.compacted.Store(&began) }
