//go:build fulldisk

package store

import (
	"fmt"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func TestAFullDiskFailsWritesButNotReadsUntilThereIsRoom(t *testing.T) {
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

func TestAStoreOnAFullDiskStillCloses(t *testing.T) {
	disk := testbed.NewSmallDisk(t, 64<<20)
	s := open(t, disk.Dir)
	put(t, s, "a1")
	disk.Fill()
	if s.Close() == nil {
		t.Error("the store closed as if it had saved its writes")
	}
	disk.Free()
}
