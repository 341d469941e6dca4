//go:build synctests && !rocksdb

package simulation

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/google/go-cmp/cmp"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/schemas"
)

// verify runs once the faults and the writes are over, and the cluster is healthy.
func (l *feedLoad) verify() {
	w := l.world
	if !l.awaitReadable() {
		return
	}
	l.readEverything()
	l.compareReplicas()
	l.findDeadLetters()
	l.checkNotices()
	w.checked(aWrite, len(l.model.activities)+len(l.model.relations))
}

func (l *feedLoad) awaitReadable() bool {
	random := l.world.newRandom("last sync")
	return l.world.eventually(readYourWrites, func() error { return l.sync(l.world.anyWorker(random)) })
}

// readEverything returns each member's feed and each timeline, which it has compared with the model.
func (l *feedLoad) readEverything() map[reading][]client.Item {
	random := l.world.newRandom("last reads")
	var readings []reading
	for _, member := range l.members {
		readings = append(readings,
			reading{viewer: member, country: countries[0]},
			reading{viewer: member, country: countries[1], timeline: member})
	}
	for _, topic := range l.topics {
		readings = append(readings, reading{viewer: l.members[0], country: countries[0], timeline: topic})
	}
	all := make(map[reading][]client.Item)
	for _, r := range readings {
		items, isWhole := l.read(l.world.anyWorker(random), r, "newest", 50)
		if !isWhole {
			l.world.failf(aPage, "the reading %+v failed in a healthy cluster", r)
		}
		all[r] = items
	}
	return all
}

// export returns, by replica set, the sorted lines of one kind of record.
func (l *feedLoad) export(kind string) map[string][]string {
	w := l.world
	status, err := w.status(w.running(nil)[0])
	if err != nil {
		w.failf(aWrite, "no status: %v", err)
	}
	sets := make(map[string][]string)
	for _, n := range status.Nodes {
		if n.Index == nil || n.Silent {
			continue
		}
		var lines bytes.Buffer
		operation := fmt.Sprintf("export?kind=%s&partitions=%v", kind, n.Index.Serving)
		if err := w.operate(w.machine(n.Name), operation, &lines); err != nil {
			w.failf(aWrite, "the export of %s failed: %v", n.Name, err)
		}
		sets[n.Index.ReplicaSet] = slices.AppendSeq(sets[n.Index.ReplicaSet], strings.Lines(lines.String()))
		slices.Sort(sets[n.Index.ReplicaSet])
	}
	return sets
}

// compareReplicas covers what the model leaves open: whichever write has won, it has won everywhere.
func (l *feedLoad) compareReplicas() {
	if len(l.world.replicaSets) == 1 {
		return
	}
	for _, kind := range []string{kafka.Activities, kafka.Follows, kafka.Features} {
		sets := l.export(kind)
		if diff := cmp.Diff(sets["a"], sets["b"]); diff != "" {
			l.world.failf(aWrite, "the replica sets have different %s (-a +b):\n%s", kind, diff)
		}
	}
}

func (l *feedLoad) findDeadLetters() {
	deadLetters, err := l.world.readTopic(kafka.DeadLetters)
	if err != nil {
		l.world.failf(aBadRecord, "reading the dead letters: %v", err)
	}
	found := make(map[string]bool)
	for _, r := range deadLetters {
		found[string(r.Value)] = true
	}
	want := slices.Sorted(slices.Values(l.badRecords))
	if diff := cmp.Diff(want, slices.Sorted(maps.Keys(found))); diff != "" {
		l.world.failf(aBadRecord, "the dead letters are not the bad records (-want +got):\n%s", diff)
	}
	l.world.checked(aBadRecord, len(want))
}

// checkNotices wants a live feed to tell only of activities that its viewer could see at some time.
func (l *feedLoad) checkNotices() {
	ever := view{model: &l.model, reading: reading{viewer: l.members[0], span: span{-1, never}}, isGenerous: true}
	for _, data := range l.liveFeed.heardOn("feed:" + l.members[0]) {
		var notice schemas.Activity
		if err := json.Unmarshal([]byte(data), &notice); err != nil {
			l.world.failf(whoSeesWhat, "a notice is %q: %v", data, err)
		}
		writes, hasOwnID := l.model.activities[activityKey{notice.Actor, notice.ID}]
		if !hasOwnID {
			continue // The server has chosen its id, which the model doesn't know.
		}
		wasVisible := slices.ContainsFunc(writes, func(w *write[version]) bool {
			return len(ever.timelines(notice.Actor, w.value)) > 0
		})
		if !wasVisible {
			l.world.failf(whoSeesWhat, "%s was told of %s; its writes were:%v", l.members[0], data, writes)
		}
		l.world.checked(whoSeesWhat, 1)
	}
}

// currentTexts returns those of the activities that the index has.
func (l *feedLoad) currentTexts() map[string]bool {
	texts := make(map[string]bool)
	for _, line := range l.export(kafka.Activities)["a"] {
		var a schemas.Activity
		if err := json.Unmarshal([]byte(line), &a); err != nil {
			l.world.failf(aWrite, "the export has %q: %v", line, err)
		}
		if _, text := identify(a); !a.Deleted {
			texts[text] = true
		}
	}
	return texts
}

// searchForTexts wants the current texts in some stored bytes, which shows that the search works, and no others.
func (l *feedLoad) searchForTexts(where string, stored []byte, current map[string]bool) {
	for key, writes := range l.model.activities {
		for _, w := range writes {
			isStored := bytes.Contains(stored, []byte(w.value.text))
			if isStored != current[w.value.text] {
				l.world.failf(aDelete, "%s: is %s stored? %t; the writes to %v were:%v",
					where, w.value.text, isStored, key, writes)
			}
			if !current[w.value.text] {
				l.world.checked(aDelete, 1)
			}
		}
	}
}
