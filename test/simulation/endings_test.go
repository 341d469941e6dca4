//go:build synctests && !rocksdb

package simulation

import (
	"errors"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// An ending is an ordeal for a cluster that is at rest. Every read must give the same afterwards as before.
type ending struct {
	name string
	run  func(*world, *feedLoad)
}

var endings = []ending{
	{"Kafka and the indexes are compacted, and searched for deleted text", searchForDeletedText},
	{"every index is rebuilt from a compacted Kafka", rebuildFromKafka},
	{"every index is restored from the backups", restoreFromBackups},
	{"Kafka loses the timelines topic, and the indexes write it back", recoverTimelines},
}

func (w *world) runEnding(e ending, feeds *feedLoad) {
	before := feeds.readEverything()
	w.log.Warn("in the end, " + e.name)
	e.run(w, feeds)
	if !w.eventually(anErrorThatCanPass, w.checkHealth) || !feeds.awaitReadable() {
		return
	}
	if diff := cmp.Diff(before, feeds.readEverything()); diff != "" {
		w.failf(aWrite, "the feeds have changed (-before +after):\n%s", diff)
	}
	feeds.compareReplicas()
}

func (w *world) indexers() []*machine { return w.running((*machine).isIndexer) }

// searchForDeletedText does at once what the nodes and Kafka do by themselves within days.
func searchForDeletedText(w *world, feeds *feedLoad) {
	current := feeds.currentTexts()
	w.kafka.Compact()
	records, err := w.readTopic(kafka.Timelines)
	if err != nil {
		w.failf(aDelete, "reading the timelines topic: %v", err)
	}
	var inKafka []byte
	for _, r := range records {
		inKafka = append(inKafka, r.Value...)
	}
	feeds.searchForTexts("the timelines topic", inKafka, current)

	inSets := make(map[string][]byte)
	for _, m := range w.indexers() {
		err := errors.Join(w.operate(m, "compact", nil), w.operate(m, "compact", nil))
		time.Sleep(time.Second) // Pebble removes old files in the background.
		stored, readErr := m.currentDisk().storedBytes(storeDir)
		if err != nil || readErr != nil {
			w.failf(aDelete, "compacting and reading the store of %s: %v", m.name, errors.Join(err, readErr))
		}
		inSets[m.replicaSet] = append(inSets[m.replicaSet], stored...)
	}
	for set, stored := range inSets {
		feeds.searchForTexts("the disks of replica set "+set, stored, current)
	}
}

func rebuildFromKafka(w *world, _ *feedLoad) {
	w.kafka.Compact()
	w.replaceIndexDisks(w.t.TempDir())
}

func restoreFromBackups(w *world, _ *feedLoad) { w.replaceIndexDisks(w.backups) }

func (w *world) replaceIndexDisks(backups string) {
	indexers := w.indexers()
	for _, m := range indexers {
		m.crash()
		m.replaceDisk()
	}
	w.backups = backups
	for _, m := range indexers {
		m.start()
	}
}

// recoverTimelines follows "When Kafka has lost records" in docs/operations.md.
func recoverTimelines(w *world, _ *feedLoad) {
	if err := w.kafka.DeleteTopic(topicPrefix + kafka.Timelines); err != nil {
		panic(err)
	}
	worker := w.running(nil)[0]
	worker.crash()
	worker.start()
	hasDiverged := func(m *machine) bool {
		shown, _ := w.troubles(m) // A node that doesn't answer is asked again.
		return shown["index_diverged"] != ""
	}
	// A node whose partitions are all empty has nothing to report, and the others notice one after another.
	w.eventually(aWrite, func() error {
		if len(w.running(hasDiverged)) == 0 {
			return errors.New("no node reports the loss")
		}
		return nil
	})
	time.Sleep(3 * time.Second)
	for _, m := range w.running(hasDiverged) {
		w.eventually(aWrite, func() error { return w.operate(m, "recover", nil) })
	}
}
