//go:build fulldisk

package indexer

import (
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// The disk fills so quickly that the node's own limit comes too late.
func TestAFullDiskIsOutlastedThroughARestart(t *testing.T) {
	s := newSite(t)
	disk := testbed.NewSmallDisk(t, 64<<20)
	m := s.add("m", func(c *Config) { c.Dir = disk.Dir })
	s.publish(posted(ann, "saved"))
	m.awaitIDs(ann, "saved")
	must(0, m.flush())
	s.publish(posted(ann, "unsaved"))
	m.awaitIDs(ann, "saved unsaved")

	disk.Fill()
	m.flushSoon()
	m.awaitTrouble(troubleStore, "free some space")
	s.publish(posted(ann, "meanwhile"))
	m.await("know that it lags", func() bool { return m.announcement().Lag == 1 })
	if got := m.ids(ann); got != "saved unsaved" || !m.announcement().Behind {
		t.Errorf("the node serves %q, and announces %+v", got, m.announcement())
	}
	disk.Free()
	m.awaitHealth()
	m.awaitIDs(ann, "meanwhile saved unsaved")

	m.stop()
	disk.Fill()
	s.publish(posted(ann, "later"), posted(bob, "first"))
	m.start()
	m.awaitTrouble(troubleStore, "no space left")
	m.await("be ready", func() bool { return m.Ready() == nil })
	m.awaitIDs(ann, "meanwhile saved unsaved")
	m.awaitIDs(bob, "")
	disk.Free()
	m.awaitHealth()
	m.awaitIDs(ann, "later meanwhile saved unsaved")
}
