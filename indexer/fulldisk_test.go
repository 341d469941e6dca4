//go:build fulldisk

package indexer

import (
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// The disk fills so quickly that the node's own limit comes too late.
func TestANodeServesOnAFullDiskThroughARestart(t *testing.T) {
	c := newTestCluster(t)
	disk := testbed.NewSmallDisk(t, 64<<20)
	n := c.add("n", func(config *Config) { config.Dir = disk.Dir })
	c.publish(posted(ann, "saved"))
	n.awaitIDs(ann, "saved")
	n.flusher.requests.Fire()
	n.await("flush", func() bool {
		saved, _, _ := n.flusher.ledger.read() // There may be none yet.
		return saved.Bookmarks[ann.Partition] != nil
	})
	c.publish(posted(ann, "unsaved"))
	n.awaitIDs(ann, "saved unsaved")

	disk.Fill()
	n.flusher.requests.Fire()
	n.awaitTrouble(troubleStore, "free some space")
	c.publish(posted(ann, "meanwhile"))
	n.await("know that it lags", func() bool { return n.announcement().Lag == 1 })
	if got := n.ids(ann); got != "saved unsaved" || !n.announcement().Behind {
		t.Errorf("the node serves %q, and announces %+v", got, n.announcement())
	}
	disk.Free()
	n.awaitHealth()
	n.awaitIDs(ann, "meanwhile saved unsaved")

	n.stop()
	disk.Fill()
	c.publish(posted(ann, "later"), posted(bob, "first"))
	n.start()
	n.awaitTrouble(troubleStore, "no space left")
	n.await("be ready", func() bool { return n.Ready() == nil })
	n.awaitIDs(ann, "meanwhile saved unsaved")
	n.awaitIDs(bob, "")
	disk.Free()
	n.awaitHealth()
	n.awaitIDs(ann, "later meanwhile saved unsaved")
}
