package indexer

import (
	"bytes"
	"net/url"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// expectDiverged checks that ann's partition has diverged, and is served as it was.
func (n *testNode) expectDiverged(reason, ids string) {
	t := n.t
	t.Helper()
	message := n.awaitTrouble(troubleDiverged, reason)
	if strings.Contains(message, "delete ") || !strings.Contains(message, "tideline admin recover --node "+n.name) {
		t.Errorf("the advice is %q", message)
	}
	n.awaitIDs(ann, ids)
	announced := n.announcement()
	if n.state().Following.Has(ann.Partition) || !announced.Following.Has(ann.Partition) || !announced.Behind {
		t.Errorf("the node announces %+v", announced)
	}
}

func TestAnIndexOutlivesALostTailAndIsWrittenBack(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "kept"), posted(ann, "regretted"), posted(bob, "1"))
	earlier := c.snapshot()
	n := c.add("n")
	c.publish(posted(ann, "lost"), deleted(ann, "regretted"))
	n.awaitIDs(ann, "kept lost")
	n.awaitReadable()

	c.revert(earlier)
	n.expectDiverged("the log ends at 2", "kept lost")

	t.Log("Other partitions go on, and the one that has diverged stays so when its log has grown back.")
	c.publish(posted(bob, "2"), posted(ann, "new1"), posted(ann, "new2"), posted(ann, "new3"), posted(ann, "new4"))
	n.awaitIDs(bob, "1 2")
	n.restart()
	n.expectDiverged("another record", "kept lost")
	n.expectNotReadable()
	var exported bytes.Buffer
	must(0, n.operations.inspector.exportPartition(&exported, ann.Partition, "activities"))
	if !strings.Contains(exported.String(), `"lost"`) {
		t.Errorf("the export has only %s", &exported)
	}
	err := n.operations.repairer.reload(t.Context(), reloadOrder{partitions: entity.Everywhere})
	if err == nil {
		t.Error("a restore dropped the last copy")
	}

	must(n.operations.repairer.recoverDiverged(t.Context(), nil))
	n.awaitHealth()
	const all = "kept lost new1 new2 new3 new4"
	n.awaitIDs(ann, all)
	c.add("rebuilt").awaitIDs(ann, all)
}

func TestALogThatHasGrownBackUnseenIsNoticedAndTheLossCanBeAccepted(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "kept"))
	earlier := c.snapshot()
	n := c.add("n")
	c.publish(posted(ann, "lost"))
	n.awaitIDs(ann, "kept lost")

	c.revert(earlier, posted(ann, "new1"), posted(ann, "new2"))
	n.expectDiverged("the log now has another record at 1", "kept lost")

	t.Log("It gives way to a replica that is up to date, and stands in again when that has gone.")
	fresh := c.add("fresh")
	n.awaitIDs(ann, unavailable)
	fresh.stop()
	n.awaitIDs(ann, "kept lost")

	must(n.operations.repairer.discardHalted(t.Context(), nil))
	n.awaitHealth()
	n.awaitIDs(ann, "kept new1 new2")
}

func TestAnIndexGoesOnByItselfWhenItsRecordsAreBack(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "1"))
	earlier := c.snapshot()
	c.publish(posted(ann, "2"))
	whole := c.snapshot()
	n := c.add("n")

	c.revert(earlier)
	n.expectDiverged("the log ends at 1", "1 2")
	c.revert(whole, posted(ann, "3"))
	n.awaitHealth()
	n.awaitIDs(ann, "1 2 3")
}

func TestADivergenceIsRememberedWhenTheEvidenceIsGone(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "kept"))
	earlier := c.snapshot()
	c.publish(posted(ann, "lost"))
	n := c.add("n")
	n.stop()
	c.revert(earlier)
	n.start()
	n.stop()

	c.publish(posted(ann, "new1"), posted(ann, "new2"))
	must(0, c.broker.DeleteRecords(kafka.Timelines, ann.Partition, 2))
	n.start()
	n.expectDiverged(errDivergedEarlier.Error(), "kept lost")
}

func TestAnIndexOutlivesItsTopic(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "1"))
	n := c.add("n", withBackups(t.TempDir()))
	must(0, c.broker.DeleteTopic(kafka.Timelines))
	must(0, c.broker.CreateTopic(kafka.Timelines, entity.Partitions, nil))
	n.expectDiverged("another topic", "1")
	c.publish(posted(ann, "2"), posted(bob, "1"))
	n.awaitIDs(bob, "1")
	_, err := n.operations.backUp(t.Context(), nil)
	made := must(n.repository.List(t.Context()))[0].Covers()
	if err == nil || made != only(bob.Partition) {
		t.Errorf("the backup has the partitions %v, and says %v", made, err)
	}

	must(n.operations.repairer.recoverDiverged(t.Context(), nil))
	n.awaitHealth()
	n.awaitIDs(ann, "1 2")
	n.awaitIDs(bob, "1")
}

func TestAPartitionCanBeWrittenBackThoughNoLossShows(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "1"), posted(ann, "2"))
	n := c.add("n")
	must(0, c.broker.DeleteRecords(kafka.Timelines, ann.Partition, 1))
	must(n.operations.repairer.recoverDiverged(t.Context(), url.Values{"partitions": {"0-719"}}))
	c.add("rebuilt").awaitIDs(ann, "1 2")
	if dropped := n.moved("dropped"); dropped != 0 {
		t.Errorf("%v partitions were dropped", dropped)
	}
}

func TestABackupThatHasDivergedIsNeitherRestoredNorBuiltOn(t *testing.T) {
	c := newTestCluster(t)
	shared := withBackups(t.TempDir())
	c.publish(posted(ann, "1"), posted(ann, "2"))
	earlier := c.snapshot()
	first := c.add("first", shared)
	must(first.backups.backUp(t.Context()))
	c.publish(posted(ann, "lost"))
	first.awaitIDs(ann, "1 2 lost")
	diverged := must(first.backups.backUp(t.Context()))
	first.stop()

	t.Log("The log is again exactly as long as the last backup says, in the same epoch.")
	c.revert(earlier, posted(ann, "new"))
	second := c.add("second", shared)
	second.awaitIDs(ann, "1 2 new")
	if restored := second.moved("restored"); restored != 1 {
		t.Errorf("%v partitions came from the older backup", restored)
	}
	fault := must(second.backups.verify(t.Context(), diverged))
	if fault == nil {
		t.Error("the backup that has diverged passes for a good one")
	}
	latest := must(second.backups.backUp(t.Context()))
	if saved := latest.Partitions[ann.Partition]; !latest.Wrote(saved.Full) {
		t.Errorf("the new backup rests on %s", saved.Full.Name)
	}
	third := c.add("third", shared)
	third.awaitIDs(ann, "1 2 new")
	must(third.operations.restore(t.Context(), url.Values{"partitions": {"0-719"}, "id": {diverged.ID}}))
	third.awaitIDs(ann, "1 2 new")
}

func TestAChangeOfALaterFormatStopsOnlyItsPartition(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n")
	tooNew := recordOf(posted(ann, "2"))
	tooNew.Value[5] ^= 1 // It is in the schema's fingerprint.
	c.write(recordOf(posted(ann, "1")), tooNew, recordOf(posted(ann, "3")))
	for _, ids := range []string{"1", "1 2"} {
		n.awaitTrouble(troubleTooNew, change.ErrTooNew.Error())
		c.publish(posted(bob, ids[len(ids)-1:]))
		n.awaitIDs(bob, ids)
		n.awaitIDs(ann, "1")
		n.expectNotReadable()
		n.restart()
	}
}

func TestADamagedPartitionStopsAloneAndCanBeLoadedAgain(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "1"))
	n := c.add("n")
	var damage store.Batch
	activityKeys := []byte{byte(ann.Partition >> 8), byte(ann.Partition), 'a'}
	must(0, n.store.Scan(activityKeys, func(key, _ []byte) error {
		damage.Put(key, []byte{0xff})
		return nil
	}))
	must(0, n.store.Write(&damage))
	c.publish(posted(ann, "1"), posted(ann, "2"), posted(bob, "1"))
	n.awaitTrouble(troubleDamaged, "tideline admin discard --node n")
	n.awaitIDs(bob, "1")
	n.awaitIDs(ann, "1")

	must(n.operations.repairer.discardHalted(t.Context(), nil))
	n.awaitHealth()
	n.awaitIDs(ann, "1 2")
}

func TestAPartitionBeyondTheLastIsIgnored(t *testing.T) {
	c := newTestCluster(t)
	must(0, c.broker.DeleteTopic(kafka.Timelines))
	must(0, c.broker.CreateTopic(kafka.Timelines, entity.Partitions+1, nil))
	c.write(&kgo.Record{Partition: entity.Partitions, Value: []byte("stray")})
	n := c.add("n", inGroup("a"))
	c.publish(posted(ann, "1"))
	n.awaitIDs(ann, "1")
	n.awaitReadable()
}
