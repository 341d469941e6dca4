package index

import (
	"fmt"
	"log/slog"
	"maps"
	"math"
	"os"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/schemas"
)

type tester interface {
	Helper()
	Fatalf(string, ...any)
	Cleanup(func())
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func openStore(t tester) store.Store {
	dir, err := os.MkdirTemp("", "tideline-index-")
	must(t, err)
	s, err := store.Open(store.Config{Dir: dir, Memory: 4 << 20, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() {
		must(t, s.Close())
		must(t, os.RemoveAll(dir))
	})
	return s
}

// A topic stands in for the timelines topic, so that a test decides what is read and compacted when.
type topic map[int32][]logRecord

type logRecord struct {
	offset     int64
	key, value []byte
}

func (tp topic) write(partition int32, key, value []byte) {
	var offset int64
	if log := tp[partition]; len(log) > 0 {
		offset = log[len(log)-1].offset + 1
	}
	tp[partition] = append(tp[partition], logRecord{offset: offset, key: key, value: value})
}

func (tp topic) publish(changes ...change.Change) {
	for _, c := range changes {
		tp.write(entity.Named(c.Entity).Partition, c.AppendKey(nil), c.AppendValue(nil))
	}
}

// compact keeps the last record of each key, unless that is a tombstone.
func (tp topic) compact() {
	for p, log := range tp {
		last := map[string]int64{}
		for _, r := range log {
			last[string(r.key)] = r.offset
		}
		end := log[len(log)-1].offset
		tp[p] = slices.DeleteFunc(log, func(r logRecord) bool {
			return r.offset != end && (r.offset != last[string(r.key)] || r.value == nil)
		})
	}
}

// A replica is an index that reads a topic.
type replica struct {
	*Index
	t      tester
	topic  topic
	config Config
}

func newReplica(t tester, tp topic, s store.Store, blobBytes int, cacheBytes int64) *replica {
	config := Config{BlobBytes: blobBytes, CacheBytes: cacheBytes}
	r := &replica{Index: &Index{store: s}, t: t, topic: tp, config: config}
	r.restart()
	return r
}

func (r *replica) restart() {
	var err error
	r.config.Metrics = prometheus.NewRegistry()
	r.Index, err = Open(r.store, r.config)
	must(r.t, err)
}

// read applies up to most records of each partition, and reports whether there were any.
func (r *replica) read(most int) (progress bool) {
	for p, log := range r.topic {
		next, _, err := r.Checkpoint(p)
		must(r.t, err)
		log = slices.DeleteFunc(slices.Clone(log), func(lr logRecord) bool { return lr.offset < next.Offset })
		log = log[:min(most, len(log))]
		if len(log) == 0 {
			continue
		}
		var changes []Logged
		for _, lr := range log {
			next.Offset = lr.offset + 1
			if lr.value != nil {
				c, err := change.Decode(lr.key, lr.value)
				must(r.t, err)
				changes = append(changes, Logged{Change: c, Offset: lr.offset})
			}
		}
		must(r.t, r.Apply(p, changes, next))
		progress = true
	}
	return progress
}

// writeOutbox writes all follow-ups, and the markers that settle them.
func (r *replica) writeOutbox() {
	for _, p := range slices.Sorted(maps.Keys(r.topic)) {
		owed, err := r.Owed(p, OutboxCursor{}, math.MaxInt)
		must(r.t, err)
		for _, f := range owed.FollowUps {
			r.topic.write(f.Partition, f.Key, f.Value)
		}
		if owed.Settles > 0 {
			r.topic.mark(p, change.Settled, owed.Settles)
		}
	}
}

func (tp topic) mark(partition int32, kind change.Kind, before int64) {
	c := change.Change{Kind: kind, Before: before}
	tp.write(partition, c.AppendKey(nil), c.AppendValue(nil))
}

func (r *replica) catchUp() {
	for progress := true; progress; {
		r.writeOutbox()
		progress = r.read(1000)
	}
}

// entries returns an entity's activities, in a form that tests can spell.
func (r *replica) entries(name string) (list []string) {
	must(r.t, r.Read(func(v *View) (err error) {
		list, err = readEntries(v, name, func() {})
		return err
	}))
	return list
}

func readEntries(v *View, name string, beforeBlobs func()) (list []string, _ error) {
	e, err := v.Entity(entity.Named(name))
	if e == nil {
		return nil, err
	}
	beforeBlobs()
	for _, t := range e.Timelines {
		for _, link := range t.Links {
			blob, err := v.Blob(e, t.Verb, link)
			if err != nil {
				return nil, err
			}
			for i := range blob.Rows() {
				f := blob.Entry(i).Fields()
				features := slices.Collect(f.Features.All())
				list = append(list, describe(f.Actor, f.ID, t.Verb, f.Time/1e9, f.Object, features))
			}
		}
	}
	slices.Sort(list)
	return list, nil
}

func describe(actor, id, verb string, second int64, object string, features []entry.Feature) string {
	return fmt.Sprint(actor, "/", id, " ", verb, " ", second, " ", object, " ", features)
}

// file returns what the partitioner makes of an activity.
func file(version int64, a schemas.Activity) (changes []change.Change) {
	for _, name := range append([]string{a.Actor}, a.About...) {
		changes = append(changes, change.Change{
			Kind:     change.Filed,
			Entity:   name,
			Version:  change.Version{Time: version},
			Activity: entry.NewKey(a.Actor, a.ID),
			Entry:    entry.NewEntry(&a),
		})
	}
	return changes
}

func post(second int64) []change.Change {
	a := schemas.Activity{Actor: "ann", ID: fmt.Sprint(second), Verb: "post", Time: time.Unix(second, 0)}
	return file(second, a)
}

// oneFeature encodes a feature with the value 1.
func oneFeature(name string) entry.Features {
	return entry.Features(entry.AppendFeatures(nil, []entry.Feature{{Name: name, Value: 1}}))
}
