package indexer

import "testing"

func TestAFullDiskStopsIngestionNotReadsAndLosesNothing(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n")
	c.publish(posted(ann, "before"))
	n.awaitReadable()

	n.diskFull.Store(true)
	n.await("announce that its disk is full", func() bool {
		announced := n.roster.Find(n.name).Index
		return announced.Stalled == "the disk is full" && announced.Behind
	})
	c.publish(posted(ann, "meanwhile"))
	n.await("announce that it lags", func() bool { return n.roster.Find(n.name).Index.Lag == 1 })
	n.expectIDs(ann, "before")
	if err := n.Ready(); err != nil {
		t.Errorf("the node is not ready: %v", err)
	}

	n.diskFull.Store(false)
	must(0, n.Await(t.Context(), c.ends()))
	n.expectIDs(ann, "before meanwhile")
}

func TestANodeRestartedOnAFullDiskServesOnlyWhatNoOtherDoes(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "1"))
	n := c.add("n")
	other := c.add("other")
	n.stop()
	c.publish(posted(ann, "2"))
	n.diskFull.Store(true)
	n.start()
	n.awaitTrouble(troubleDiskFull, "Free some space")
	n.await("hear of the other", func() bool {
		heard := n.roster.Find(other.name)
		return heard != nil && !heard.Serves().Empty()
	})
	n.partitions.chooseStandIns(n.health.cannotWrite())
	n.expectIDs(ann, unavailable)

	other.stop()
	n.awaitIDs(ann, "1")
	n.expectNotReadable()

	n.diskFull.Store(false)
	n.awaitHealth()
	n.awaitIDs(ann, "1 2")
}

func TestANodeThatNeverCaughtUpDoesNotServeOnAFullDisk(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n")
	n.stop()
	c.publish(posted(ann, "1"))
	n.config.Dir = t.TempDir()
	n.diskFull.Store(true)
	n.start()
	n.await("hold the partition", func() bool { return n.state().Held.Has(ann.Partition) })
	n.partitions.chooseStandIns(n.health.cannotWrite())
	n.expectIDs(ann, unavailable)
}
