package indexer

import (
	"bytes"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/schemas"
)

func TestANodeRestartedOnAFullDiskServesOnlyWhatNoOtherDoes(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "1"))
	m := s.add("m")
	other := s.add("other")
	m.stop()
	s.publish(posted(ann, "2"))
	m.full.Store(true)
	m.start()
	m.awaitTrouble(troubleDiskFull, "Free some space")
	m.await("hear of the other", func() bool { return !m.servedByOthers(nil).Empty() })
	m.chooseStandIns()
	if got := m.ids(ann); got != query.ErrUnavailable.Error() {
		t.Errorf("beside a replica that is up to date, it serves %q", got)
	}
	other.stop()
	m.awaitIDs(ann, "1")
	if m.readable() {
		t.Error("a write that waits would be called readable")
	}
	m.full.Store(false)
	m.awaitHealth()
	m.awaitIDs(ann, "1 2")
}

func TestANodeThatNeverCaughtUpDoesNotServeOnAFullDisk(t *testing.T) {
	s := newSite(t)
	m := s.add("m")
	m.stop()
	s.publish(posted(ann, "1"))
	m.config.Dir = t.TempDir()
	m.full.Store(true)
	m.start()
	m.await("hold the partition", func() bool { return m.holding().held.Has(ann.Partition) })
	m.chooseStandIns()
	if got := m.ids(ann); got != query.ErrUnavailable.Error() {
		t.Errorf("it serves %q", got)
	}
}

func filesHold(dir string, text []byte) bool {
	found := false
	must(0, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path) // Folders, and files that the engine has just removed, hold nothing.
		found = found || bytes.Contains(content, text)
		return err
	}))
	return found
}

func TestDeletedTextLeavesTheFilesInTimeThoughTheNodeRestarts(t *testing.T) {
	s := newSite(t)
	noise := make([]byte, 20_000) // No compression changes it.
	must(rand.NewChaCha8([32]byte{}).Read(noise))
	sample := noise[10_000:10_032]
	activity := schemas.Activity{Actor: ann.Name, ID: "secret", Time: time.Unix(1, 0), Object: string(noise)}
	entry := entry.NewEntry(&activity)
	s.publish(change.Change{Kind: change.Filed, Entity: ann.Name, Activity: entry.Position().Key, Entry: entry})
	m := s.add("m")
	must(0, m.compact(t.Context()))
	s.publish(deleted(ann, "secret"))
	m.awaitIDs(ann, "")
	m.stop()
	if !filesHold(m.config.Dir, sample) {
		t.Fatal("the search does not find text that is there")
	}

	m.ahead.Store(int64(compactEvery))
	m.start()
	m.await("remove the text", func() bool { return !filesHold(m.config.Dir, sample) })
}
