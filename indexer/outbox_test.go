package indexer

import "testing"

func TestFollowUpsThatKafkaDeniesAreWrittenOnceItAllowsThem(t *testing.T) {
	c := newTestCluster(t)
	faults := c.interceptWrites()
	n := c.add("n")
	faults.deny.Store(true)
	c.postAndDelete()
	n.awaitTrouble(troubleOutbox, "TOPIC_AUTHORIZATION_FAILED")
	n.awaitIDs(firm, "1")
	n.expectNotReadable()

	faults.deny.Store(false)
	n.awaitIDs(firm, "")
	n.awaitReadable()
	n.awaitHealth()
}

func TestFollowUpsThatKafkaLostAreWrittenAgain(t *testing.T) {
	c := newTestCluster(t)
	faults := c.interceptWrites()
	n := c.add("n")
	faults.lose.Store(true)
	c.postAndDelete()
	n.await("write the change, the tombstone and the marker", func() bool { return faults.hits.Load() >= 3 })
	n.awaitIDs(firm, "1")

	faults.lose.Store(false)
	n.await("write them again", func() bool {
		n.advanceClock(markerOverdue)
		return c.ends()[firm.Partition] > 1
	})
	n.awaitIDs(firm, "")
	n.awaitReadable()
}
