package index

import (
	"maps"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// Kafka loses any tail of each partition that an index has read, and more changes arrive. Once the partitions that
// lost something have been republished, an index that is built from the log has every change.
func TestRepublishingMakesUpForAnyLoss(t *testing.T) {
	stores := []store.Store{openStore(t), openStore(t)}
	testbed.Check(t, func(t *rapid.T) {
		m := newModel()
		var changes []change.Change
		for version := range rapid.Int64Range(1, 30).Draw(t, "inputs") {
			changes = append(changes, m.input(t, version+1)...)
		}
		changes = rapid.Permutation(changes).Draw(t, "order")
		before := rapid.IntRange(0, len(changes)).Draw(t, "before the loss")

		tp := topic{}
		empty := func(s store.Store) *replica {
			r := newReplica(t, tp, s, 50, 1<<20)
			must(t, r.Drop(entity.NewSet(names...).Partitions()))
			return r
		}
		survivor := empty(stores[0])
		for _, c := range changes[:before] {
			tp.publish(c)
			if rapid.Bool().Draw(t, "catch up") {
				survivor.catchUp()
			}
		}
		survivor.read(1000)

		var diverged []int32
		for _, p := range slices.Sorted(maps.Keys(tp)) {
			kept := rapid.IntRange(0, len(tp[p])).Draw(t, "kept")
			if kept < len(tp[p]) {
				diverged = append(diverged, p)
			}
			tp[p] = tp[p][:kept]
		}
		tp.publish(changes[before:]...)
		for _, p := range diverged {
			must(t, survivor.Republish(p, func(partition int32, key, value []byte) error {
				tp.write(partition, key, value)
				return nil
			}))
		}

		rebuilt := empty(stores[1])
		rebuilt.catchUp()
		m.check(t, "the rebuilt index", rebuilt)
		tp.compact()
		m.checkNothingDeadIsKept(t, tp)
	})
}

func TestRepublishingKeepsAnEntitysOwnFeatures(t *testing.T) {
	tp := topic{}
	measured := func(version int64, name string) change.Change {
		return change.Change{
			Kind:     change.Measured,
			Entity:   "ann",
			Version:  change.Version{Time: version},
			Features: oneFeature(name),
		}
	}
	tp.publish(measured(1, "x"), measured(2, "y"))
	r := newReplica(t, tp, openStore(t), 50, 1<<20)
	r.catchUp()
	again := topic{}
	must(t, r.Republish(entity.Named("ann").Partition, func(partition int32, key, value []byte) error {
		again.write(partition, key, value)
		return nil
	}))
	if !reflect.DeepEqual(again, tp) {
		t.Errorf("got %v, want %v", again, tp)
	}
}
