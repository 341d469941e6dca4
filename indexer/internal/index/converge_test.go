package index

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

var names = []string{"ann", "bob", "firm"}

// A model takes the inputs in the order of their versions, and keeps the plain outcome.
type model struct {
	activities map[entry.Key]schemas.Activity
	deleted    map[entry.Key]bool
	features   map[entry.Key]map[string]float64
	follows    map[[2]string]bool
}

func newModel() *model {
	return &model{
		activities: map[entry.Key]schemas.Activity{},
		deleted:    map[entry.Key]bool{},
		features:   map[entry.Key]map[string]float64{},
		follows:    map[[2]string]bool{},
	}
}

// input draws one input record, applies it to the model, and returns what the partitioner makes of it.
func (m *model) input(t *rapid.T, version int64) []change.Change {
	changes := m.content(t, version)
	// Three inputs in a row come from one place, as when a source changes, and differ only in their digest.
	for i := range changes {
		changes[i].Version = change.Version{Time: version / 3, Digest: int32(version % 3)}
	}
	return changes
}

func (m *model) content(t *rapid.T, version int64) []change.Change {
	actor := rapid.SampledFrom(names[:2]).Draw(t, "actor")
	id := rapid.StringMatching("[1-3]").Draw(t, "id")
	c := change.Change{Entity: actor, Activity: entry.NewKey(actor, id), Version: change.Version{Time: version}}
	switch n := rapid.IntRange(0, 19).Draw(t, "kind"); {
	case n < 10:
		a := schemas.Activity{
			Actor:  actor,
			ID:     id,
			Verb:   rapid.SampledFrom([]string{"post", "like"}).Draw(t, "verb"),
			Time:   time.Unix(rapid.Int64Range(1, 3).Draw(t, "time"), 0),
			Object: fmt.Sprint("v", version),
			About:  rapid.SliceOfDistinct(rapid.SampledFrom(names), rapid.ID).Draw(t, "about"),
		}
		m.activities[c.Activity] = a
		return file(version, a)
	case n < 15:
		var values []entry.Feature
		if m.features[c.Activity] == nil {
			m.features[c.Activity] = map[string]float64{}
		}
		featureNames := rapid.SliceOfNDistinct(rapid.StringMatching("[xy]"), 1, 2, rapid.ID)
		for _, name := range featureNames.Draw(t, "features") {
			value := rapid.SampledFrom([]float64{float64(version), math.NaN()}).Draw(t, "value")
			values = append(values, entry.Feature{Name: name, Value: value})
			m.features[c.Activity][name] = value
		}
		c.Kind = change.Measured
		c.Features = entry.Features(entry.AppendFeatures(nil, values))
	case n < 19:
		c.Kind = change.Related
		c.Activity = ""
		c.Target = rapid.SampledFrom(names).Draw(t, "target")
		c.Ended = rapid.Bool().Draw(t, "ended")
		m.follows[[2]string{actor, c.Target}] = !c.Ended
	default:
		c.Kind = change.Deleted
		m.deleted[c.Activity] = true
	}
	return []change.Change{c}
}

func (m *model) check(t *rapid.T, who string, r *replica) {
	for _, name := range names {
		var want, follows []string
		for key, a := range m.activities {
			isFiledHere := a.Actor == name || slices.Contains(a.About, name)
			if m.deleted[key] || !isFiledHere {
				continue
			}
			var features []entry.Feature
			for _, feature := range slices.Sorted(maps.Keys(m.features[key])) {
				if value := m.features[key][feature]; !math.IsNaN(value) {
					features = append(features, entry.Feature{Name: feature, Value: value})
				}
			}
			want = append(want, describe(a.Actor, a.ID, a.Verb, a.Time.Unix(), a.Object, features))
		}
		slices.Sort(want)
		if !slices.Equal(r.entries(name), want) {
			t.Fatalf("%s holds for %s:\n%q\nwant:\n%q", who, name, r.entries(name), want)
		}
		for pair, on := range m.follows {
			if on && pair[0] == name {
				follows = append(follows, pair[1])
			}
		}
		got, err := r.Relations(entity.Named(name))
		if err != nil || !slices.Equal(got.Follows, entity.NewSet(follows...)) {
			t.Fatalf("%s says that %s follows %v (%v), want %v", who, name, got.Follows, err, follows)
		}
	}
}

// Inputs arrive in any order and any number of times. Two replicas read them at
// their own pace, restart and lose their stores, and Kafka compacts at any moment.
func TestReplicasConvergeWhateverTheOrder(t *testing.T) {
	stores := []store.Store{openStore(t), openStore(t)}
	testbed.Check(t, func(t *rapid.T) {
		m := newModel()
		var changes []change.Change
		for version := range rapid.Int64Range(1, 30).Draw(t, "inputs") {
			changes = append(changes, m.input(t, version+1)...)
		}
		changes = append(changes, rapid.SliceOfN(rapid.SampledFrom(changes), 0, 10).Draw(t, "repeats")...)

		tp := topic{}
		fresh := func(i int) *replica {
			var b store.Batch
			for _, name := range names {
				b.DeletePrefix(partitionPrefix(entity.Named(name).Partition))
			}
			b.Delete(appendSpace(nil, wholeStore, spaceFormat))
			must(t, stores[i].Write(&b))
			blobBytes := rapid.IntRange(1, 100).Draw(t, "blob")
			cacheBytes := rapid.SampledFrom([]int64{0, 1 << 20}).Draw(t, "cache")
			return newReplica(t, tp, stores[i], blobBytes, cacheBytes)
		}
		replicas := []*replica{fresh(0), fresh(1)}
		for _, c := range rapid.Permutation(changes).Draw(t, "order") {
			tp.publish(c)
			i := rapid.IntRange(0, 1).Draw(t, "replica")
			r := replicas[i]
			switch step := rapid.IntRange(0, 30).Draw(t, "step"); {
			case step < 14:
				r.read(step%5 + 1)
				r.entries(c.Entity) // Readers fill the caches, which the writer must then keep true.
				_, err := r.Relations(entity.Named(c.Entity))
				must(t, err)
			case step < 22:
				r.writeOutbox()
				must(t, r.Migrate(entity.Named(c.Entity).Partition))
			case step < 29:
				tp.compact()
			case step < 30:
				r.restart()
			default:
				replicas[i] = fresh(i)
			}
		}
		for range 2 {
			replicas[0].catchUp()
			replicas[1].catchUp()
		}
		m.check(t, "the first replica", replicas[0])
		m.check(t, "the second replica", replicas[1])
		replicas[0].checkOrphansAreListed()

		tp.compact()
		m.checkNothingDeadIsKept(t, tp)
		rebuilt := fresh(0)
		rebuilt.read(1000)
		m.check(t, "a rebuilt replica", rebuilt)
	})
}

func (m *model) checkNothingDeadIsKept(t *rapid.T, tp topic) {
	for _, log := range tp {
		for _, r := range log {
			c, err := change.Decode(r.key, r.value)
			must(t, err)
			if c.Kind != change.Filed {
				continue
			}
			if m.deleted[c.Activity] || c.Entry.Fields().Object != m.activities[c.Activity].Object {
				t.Fatalf("after compaction the topic still holds %q for %s", c.Entry, c.Entity)
			}
		}
	}
}
