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
