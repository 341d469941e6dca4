package indexer

import (
	"bytes"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/schemas"
)

func TestAQuietPartitionGetsARecordEachDay(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n")
	c.postAndDelete()
	n.awaitReadable()
	if got := n.roller.interval(t.Context()); got != 24*time.Hour {
		t.Errorf("the interval is %v", got)
	}
	for range 2 {
		before := c.ends()
		n.await("write to both partitions", func() bool {
			n.advanceClock(6 * time.Hour)
			now := c.ends()
			return now[ann.Partition] > before[ann.Partition] && now[firm.Partition] > before[firm.Partition]
		})
	}
	ends := c.ends()
	if ends.Sum() != ends[ann.Partition]+ends[firm.Partition] {
		t.Error("partitions that have never had a record got one")
	}
}

func TestTheIndexKeepsItsFormatUntilTheLevelRises(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n")
	c.postAndDelete()
	n.awaitReadable()
	must(0, n.migrator.migrateWhatIsDue(t.Context()))
	if n.index.Format() != 1 {
		t.Errorf("at the first level the index has format %d", n.index.Format())
	}
	n.roster.RaiseFormatLevel(format.Highest)
	n.await("migrate the index", func() bool {
		return n.index.Format() == index.FormatVersion && n.index.Unmigrated().Empty()
	})
}

func filesContain(dir string, text []byte) bool {
	found := false
	must(0, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path) // Folders, and files that the engine has just removed, contain nothing.
		found = found || bytes.Contains(content, text)
		return err
	}))
	return found
}

func TestDeletedTextLeavesTheFilesInTimeThoughTheNodeRestarts(t *testing.T) {
	c := newTestCluster(t)
	noise := make([]byte, 20_000) // No compression changes it.
	must(rand.NewChaCha8([32]byte{}).Read(noise))
	sample := noise[10_000:10_032]
	secret := schemas.Activity{Actor: ann.Name, ID: "secret", Time: time.Unix(1, 0), Object: string(noise)}
	c.publish(filed(ann, &secret))
	n := c.add("n")
	must(0, n.compactor.compact(t.Context()))
	c.publish(deleted(ann, secret.ID))
	n.awaitIDs(ann, "")
	n.stop()
	if !filesContain(n.config.Dir, sample) {
		t.Fatal("the search does not find text that is there")
	}

	n.advanceClock(compactEvery)
	n.start()
	n.await("remove the text", func() bool { return !filesContain(n.config.Dir, sample) })
}
