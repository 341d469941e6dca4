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
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// expectKept checks that ann's partition has diverged, and is served as it was.
func (m *member) expectKept(reason, ids string) {
	t := m.site.t
	t.Helper()
	message := m.awaitTrouble(troubleDiverged, reason)
	if strings.Contains(message, "delete ") || !strings.Contains(message, "tideline admin recover --node "+m.name) {
		t.Errorf("the advice is %q", message)
	}
	m.awaitIDs(ann, ids)
	announced := m.announcement()
	if m.holding().following.Has(ann.Partition) || !announced.Following.Has(ann.Partition) || !announced.Behind {
		t.Errorf("the node announces %+v", announced)
	}
}

func TestAnIndexOutlivesALostTailAndIsWrittenBack(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "kept"), posted(ann, "regretted"), posted(bob, "1"))
	earlier := s.snapshot()
	m := s.add("m")
	s.publish(posted(ann, "lost"), deleted(ann, "regretted"))
	m.awaitIDs(ann, "kept lost")
	m.await("settle the delete", m.readable)

	s.revert(earlier)
	m.expectKept("the log ends at 2", "kept lost")

	t.Log("Other partitions go on, and the one that has diverged stays so when its log has grown back.")
	s.publish(posted(bob, "2"), posted(ann, "new1"), posted(ann, "new2"), posted(ann, "new3"), posted(ann, "new4"))
	m.awaitIDs(bob, "1 2")
	m.stop()
	m.start()
	m.expectKept("another record", "kept lost")
	if m.readable() {
		t.Error("a write that waits would be called readable")
	}
	var exported bytes.Buffer
	must(0, m.exportPartition(&exported, ann.Partition, "activities"))
	if !strings.Contains(exported.String(), `"lost"`) {
		t.Errorf("the export has only %s", &exported)
	}
	if err := m.orderReload(t.Context(), reloadOrder{partitions: entity.Everywhere}); err == nil {
		t.Error("a restore dropped the last copy")
	}

	must(m.recoverDiverged(t.Context(), nil))
	m.awaitHealth()
	const all = "kept lost new1 new2 new3 new4"
	m.awaitIDs(ann, all)
	s.add("rebuilt").awaitIDs(ann, all)
}

func TestALogThatHasGrownBackUnseenIsNoticedAndTheLossCanBeAccepted(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "kept"))
	earlier := s.snapshot()
	m := s.add("m")
	s.publish(posted(ann, "lost"))
	m.awaitIDs(ann, "kept lost")

	s.revert(earlier, posted(ann, "new1"), posted(ann, "new2"))
	m.expectKept("the log now has another record at 1", "kept lost")

	t.Log("It gives way to a replica that is up to date, and stands in again when that has gone.")
	fresh := s.add("fresh")
	m.awaitIDs(ann, query.ErrUnavailable.Error())
	fresh.stop()
	m.awaitIDs(ann, "kept lost")

	must(m.discardHalted(t.Context(), nil))
	m.awaitHealth()
	m.awaitIDs(ann, "kept new1 new2")
}

func TestAnIndexGoesOnByItselfWhenItsRecordsAreBack(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "1"))
	earlier := s.snapshot()
	s.publish(posted(ann, "2"))
	whole := s.snapshot()
	m := s.add("m")

	s.revert(earlier)
	m.expectKept("the log ends at 1", "1 2")
	s.revert(whole, posted(ann, "3"))
	m.awaitHealth()
	m.awaitIDs(ann, "1 2 3")
}

func TestADivergenceIsRememberedWhenTheEvidenceIsGone(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "kept"))
	earlier := s.snapshot()
	s.publish(posted(ann, "lost"))
	m := s.add("m")
	m.stop()
	s.revert(earlier)
	m.start()
	m.stop()

	s.publish(posted(ann, "new1"), posted(ann, "new2"))
	must(0, s.broker.DeleteRecords(kafka.Timelines, ann.Partition, 2))
	m.start()
	m.expectKept(errDivergedEarlier.Error(), "kept lost")
}

func TestAnIndexOutlivesItsTopic(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "1"))
	m := s.add("m", func(c *Config) { c.Backups = t.TempDir() })
	must(0, s.broker.DeleteTopic(kafka.Timelines))
	must(0, s.broker.CreateTopic(kafka.Timelines, entity.Partitions, nil))
	m.expectKept("another topic", "1")
	s.publish(posted(ann, "2"), posted(bob, "1"))
	m.awaitIDs(bob, "1")
	_, err := m.backUpNow(t.Context(), nil)
	made := must(m.vault.List(t.Context()))[0].Covers()
	if err == nil || made != entity.Range(bob.Partition, bob.Partition+1) {
		t.Errorf("the backup has the partitions %v, and says %v", made, err)
	}

	must(m.recoverDiverged(t.Context(), nil))
	m.awaitHealth()
	m.awaitIDs(ann, "1 2")
	m.awaitIDs(bob, "1")
}

func TestAPartitionCanBeWrittenBackThoughNoLossShows(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "1"), posted(ann, "2"))
	m := s.add("m")
	must(0, s.broker.DeleteRecords(kafka.Timelines, ann.Partition, 1))
	must(m.recoverDiverged(t.Context(), url.Values{"partitions": {"0-719"}}))
	s.add("rebuilt").awaitIDs(ann, "1 2")
	if dropped := counted(m.metrics.moved.WithLabelValues("dropped")); dropped != 0 {
		t.Errorf("%v partitions were dropped", dropped)
	}
}

func TestABackupThatHasDivergedIsNeitherRestoredNorBuiltOn(t *testing.T) {
	s := newSite(t)
	vault := t.TempDir()
	withVault := func(c *Config) { c.Backups = vault }
	s.publish(posted(ann, "1"), posted(ann, "2"))
	earlier := s.snapshot()
	first := s.add("first", withVault)
	must(first.backUp(t.Context()))
	s.publish(posted(ann, "lost"))
	first.awaitIDs(ann, "1 2 lost")
	diverged := must(first.backUp(t.Context()))
	first.stop()

	t.Log("The log is again exactly as long as the last backup says, in the same epoch.")
	s.revert(earlier, posted(ann, "new"))
	second := s.add("second", withVault)
	second.awaitIDs(ann, "1 2 new")
	if restored := counted(second.metrics.moved.WithLabelValues("restored")); restored != 1 {
		t.Errorf("%v partitions came from the older backup", restored)
	}
	fault := must(second.vault.Verify(t.Context(), diverged, second.checkOnce))
	if fault == nil {
		t.Error("the backup that has diverged passes for a good one")
	}
	latest := must(second.backUp(t.Context()))
	if saved := latest.Partitions[ann.Partition]; !latest.Wrote(saved.Full) {
		t.Errorf("the new backup rests on %s", saved.Full.Name)
	}
	third := s.add("third", withVault)
	third.awaitIDs(ann, "1 2 new")
	must(third.restoreAgain(t.Context(), url.Values{"partitions": {"0-719"}, "id": {diverged.ID}}))
	third.awaitIDs(ann, "1 2 new")
}

func TestAChangeOfALaterFormatStopsOnlyItsPartition(t *testing.T) {
	s := newSite(t)
	m := s.add("m")
	tooNew := recordOf(posted(ann, "2"))
	tooNew.Value[5] ^= 1 // It is in the schema's fingerprint.
	s.write(recordOf(posted(ann, "1")), tooNew, recordOf(posted(ann, "3")))
	for _, ids := range []string{"1", "1 2"} {
		m.awaitTrouble(troubleTooNew, change.ErrTooNew.Error())
		s.publish(posted(bob, ids[len(ids)-1:]))
		m.awaitIDs(bob, ids)
		m.awaitIDs(ann, "1")
		if m.readable() {
			t.Error("a write that waits would be called readable")
		}
		m.stop()
		m.start()
	}
}

func TestADamagedPartitionStopsAloneAndCanBeLoadedAgain(t *testing.T) {
	s := newSite(t)
	s.publish(posted(ann, "1"))
	m := s.add("m")
	var damage store.Batch
	cells := []byte{byte(ann.Partition >> 8), byte(ann.Partition), 'a'}
	must(0, m.store.Scan(cells, func(key, _ []byte) error {
		damage.Put(key, []byte{0xff})
		return nil
	}))
	must(0, m.store.Write(&damage))
	s.publish(posted(ann, "1"), posted(ann, "2"), posted(bob, "1"))
	m.awaitTrouble(troubleDamaged, "tideline admin discard --node m")
	m.awaitIDs(bob, "1")
	m.awaitIDs(ann, "1")

	must(m.discardHalted(t.Context(), nil))
	m.awaitHealth()
	m.awaitIDs(ann, "1 2")
}

func TestAPartitionBeyondTheLastIsIgnored(t *testing.T) {
	s := newSite(t)
	must(0, s.broker.DeleteTopic(kafka.Timelines))
	must(0, s.broker.CreateTopic(kafka.Timelines, entity.Partitions+1, nil))
	s.write(&kgo.Record{Partition: entity.Partitions, Value: []byte("stray")})
	m := s.add("m", func(c *Config) {
		c.Partitions = entity.PartitionSet{}
		c.Grace = kafka.SessionTimeout
	})
	s.publish(posted(ann, "1"))
	m.awaitIDs(ann, "1")
	m.await("call the log readable", m.readable)
}
