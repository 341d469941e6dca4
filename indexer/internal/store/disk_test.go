package store

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// noise returns bytes that no compression changes, so that they can be found in a file.
func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // It never fails.
	return b
}

func TestAFullDiskFailsWritesButNotReadsAndIsOutlasted(t *testing.T) {
	disk := testbed.NewSmallDisk(t, 64<<20)
	s := open(t, disk.Dir)
	put(t, s, "a1")
	must(t, s.Flush())
	put(t, s, "a2")
	disk.Fill()
	if s.Flush() == nil || s.Compact(t.Context()) == nil {
		t.Fatal("a flush or a compaction succeeded on a full disk")
	}

	t.Log("Writes fail, and don't hang, before they have taken more than the store's memory.")
	for written := 0; ; written++ {
		var b Batch
		b.Put(fmt.Append(nil, "b", written), noise(1, 1<<20))
		if s.Write(&b) != nil {
			break
		}
		if written > 16 {
			t.Fatalf("the store has taken %d MiB that it can't flush", written)
		}
	}
	snapshot := s.Snapshot()
	expect(t, snapshot, "a", "a1", "a2")
	snapshot.Release()

	disk.Free()
	must(t, testbed.Eventually(s.Flush))
	put(t, s, "a3")
	must(t, s.Close())
	s = open(t, disk.Dir)
	defer s.Close()
	expect(t, s, "a", "a1", "a2", "a3")
}

func TestAStoreOpensOnAFullDiskAndTakesWritesOnceThereIsRoom(t *testing.T) {
	disk := testbed.NewSmallDisk(t, 64<<20)
	s := open(t, disk.Dir)
	put(t, s, "a1")
	must(t, s.Close())
	disk.Fill()

	s = open(t, disk.Dir)
	expect(t, s, "a", "a1")
	var b Batch
	must(t, s.Write(&b))
	b.Put([]byte("a0"), []byte("=a0"))
	if s.Write(&b) == nil || s.Flush() == nil {
		t.Fatal("a write or a flush succeeded on a full disk")
	}
	expect(t, s, "a", "a1")

	disk.Free()
	must(t, s.Flush())
	put(t, s, "a2")
	must(t, s.Close())
	s = open(t, disk.Dir)
	defer s.Close()
	expect(t, s, "a", "a1", "a2")
}

func TestAStoreThatCannotFlushStillCloses(t *testing.T) {
	disk := testbed.NewSmallDisk(t, 64<<20)
	s := open(t, disk.Dir)
	put(t, s, "a1")
	disk.Fill()
	if s.Close() == nil {
		t.Error("the store closed as if it had saved its writes")
	}
	disk.Free()
}

// filesHold reports whether any file under dir holds the text.
func filesHold(t *testing.T, dir string, text []byte) bool {
	t.Helper()
	found := false
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		if os.IsNotExist(err) { // The engine has just removed it.
			return nil
		}
		found = found || bytes.Contains(content, text)
		return err
	}))
	return found
}

func TestCompactionRemovesADeletedValueFromTheFiles(t *testing.T) {
	for _, seenBySnapshot := range []bool{false, true} {
		t.Run(fmt.Sprint("seen by a snapshot: ", seenBySnapshot), func(t *testing.T) {
			dir := t.TempDir()
			s := open(t, dir)
			defer s.Close()
			secret := noise(2, 20_000)
			sample := secret[10_000:10_032]
			var b Batch
			b.Put([]byte("m"), secret)
			must(t, s.Write(&b))
			put(t, s, "a", "z")
			must(t, s.Compact(t.Context()))

			snapshot := s.Snapshot()
			put(t, s, "m")
			must(t, s.Flush())
			if seenBySnapshot { // This carries both values to the last level, where nothing else will land.
				must(t, s.Compact(t.Context()))
			}
			if !filesHold(t, dir, sample) {
				t.Fatal("the search does not find a value that is there")
			}
			snapshot.Release()

			must(t, s.Compact(t.Context()))
			must(t, testbed.Eventually(func() error {
				if filesHold(t, dir, sample) {
					return fs.ErrExist
				}
				return nil
			}))
			expect(t, s, "", "a", "m", "z")
		})
	}
}
