package index

import (
	"errors"
	"slices"
	"testing"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
)

// winningSamples returns changes of a kind that an empty partition keeps. A marker has none.
func winningSamples(t *testing.T, kind change.Kind) []change.Change {
	c := change.Change{Kind: kind, Entity: "ann", Version: change.Version{Time: 1}}
	switch kind {
	case change.Filed:
		return post(1)
	case change.Withdrawn, change.Deleted:
		c.Activity = entry.NewKey("bob", "1")
		return []change.Change{c}
	case change.Related:
		var samples []change.Change
		c.Target = "bob"
		for relation := range change.Relation(change.RelationCount) {
			c.Relation = relation
			samples = append(samples, c)
		}
		return samples
	case change.Measured:
		c.Features = oneFeature("likes")
		return []change.Change{c, like(1, 1)}
	case change.Expired, change.Settled:
		return nil
	}
	t.Fatalf("kind %d has no samples", kind)
	return nil
}

// A kind that is applied but not republished would be lost for good once Kafka has lost it.
func TestEveryKindOfChangeIsAppliedAndRepublished(t *testing.T) {
	s := openStore(t)
	for kind := range change.Kind(change.KindCount) {
		samples := winningSamples(t, kind)
		r := newReplica(t, topic{}, s, 100, 0)
		must(t, r.Drop(entity.Range(annsPartition, annsPartition+1)))
		r.topic.publish(samples...)
		if len(samples) == 0 {
			r.topic.mark(annsPartition, kind, 1)
		}
		r.catchUp()

		var got []change.Change
		must(t, r.Republish(annsPartition, func(_ int32, key, value []byte) error {
			c, err := change.Decode(key, value)
			got = append(got, c)
			return err
		}))
		if !slices.Equal(got, samples) {
			t.Errorf("kind %d is republished as %+v, want %+v", kind, got, samples)
		}
	}
}

func TestAnUnknownChangeIsRefusedAndNothingIsLost(t *testing.T) {
	const unknown = change.KindCount
	const farFuture = 1 << 62
	for name, c := range map[string]change.Change{
		"a marker":       {Kind: unknown, Before: farFuture},
		"of an entity":   {Kind: unknown, Entity: "ann", Before: farFuture},
		"of an activity": {Kind: unknown, Entity: "ann", Activity: entry.NewKey("ann", "2")},
		"a relation":     {Kind: change.Related, Entity: "ann", Relation: change.RelationCount, Target: "bob"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newReplica(t, topic{}, openStore(t), 100, 1<<20)
			r.post(1, 2)
			changes := []Logged{
				{Change: change.Change{Kind: change.Expired, Before: 2e9}, Offset: 2},
				{Change: post(3)[0], Offset: 3},
				{Change: c, Offset: 4},
				{Change: post(4)[0], Offset: 5},
			}
			next := Checkpoint{Offset: 6}
			if err := r.Apply(annsPartition, changes, next); !errors.Is(err, change.ErrTooNew) {
				t.Fatalf("got %v", err)
			}

			// The expiry has a transaction of its own. Nothing of the next one is in the caches or in the store.
			r.expect("ann", 2)
			r.restart()
			r.expect("ann", 2)
			checkpoint, _, err := r.Checkpoint(annsPartition)
			if err != nil || checkpoint.Offset != 3 || !r.Owes(annsPartition, 3) {
				t.Fatalf("the checkpoint is at %d (%v), want 3 and the expiry's tombstone", checkpoint.Offset, err)
			}

			changes[2].Change = post(5)[0] // A later release understands it.
			must(t, r.Apply(annsPartition, changes[1:], next))
			r.expect("ann", 2, 3, 4, 5)
		})
	}
}

func TestAnUnknownRelationOrStatusInTheStoreIsReportedAsDamage(t *testing.T) {
	ann := entity.Named("ann")
	r := newReplica(t, topic{}, openStore(t), 100, 0)
	overwrite := func(key, value []byte) {
		must(t, r.Drop(entity.Range(annsPartition, annsPartition+1)))
		var b store.Batch
		b.Put(key, value)
		must(t, r.store.Write(&b))
	}
	expectDamage := func(what string, err error) {
		t.Helper()
		if !errors.Is(err, ErrCorrupt) {
			t.Errorf("%s gives %v", what, err)
		}
	}
	export := func(kind string) error { return r.Export(annsPartition, kind, func([]byte) error { return nil }) }
	republish := func() error { return r.Republish(annsPartition, func(int32, []byte, []byte) error { return nil }) }

	overwrite(appendRelationKey(nil, ann, change.RelationCount, "bob"), relationState{}.append(nil))
	_, err := r.Relations(ann)
	expectDamage("reading an unknown relation", err)
	expectDamage("exporting it", export("follows"))
	expectDamage("republishing it", republish())

	state := new(activityState).append(nil)
	state[0] = avrobin.AppendLong(nil, statusCount)[0]
	overwrite(appendActivityKey(nil, ann, entry.NewKey("ann", "1")), state)
	err = r.Apply(annsPartition, []Logged{{Change: post(1)[0]}}, Checkpoint{Offset: 1})
	expectDamage("applying to an unknown status", err)
	expectDamage("exporting it", export("activities"))
	expectDamage("republishing it", republish())
}

func TestEachRelationHasItsMeaningForAQuery(t *testing.T) {
	ann := entity.Named("ann")
	r := newReplica(t, topic{}, openStore(t), 100, 1<<20)
	_, err := r.Relations(ann) // Now the writer has to keep the cache true.
	must(t, err)
	r.topic.publish(
		change.Change{Kind: change.Related, Entity: "ann", Relation: change.Follows, Target: "followed"},
		change.Change{Kind: change.Related, Entity: "ann", Relation: change.Mutes, Target: "muted"},
		change.Change{Kind: change.Related, Entity: "ann", Relation: change.Blocks, Target: "blocked"},
		change.Change{Kind: change.Related, Entity: "ann", Relation: change.BlockedBy, Target: "blocker"},
	)
	r.catchUp()
	follows := entity.NewSet("followed")
	hidden := entity.NewSet("muted", "blocked", "blocker")
	for _, source := range []string{"cache", "store"} {
		got, err := r.Relations(ann)
		if err != nil || !slices.Equal(got.Follows, follows) || !slices.Equal(got.Hidden, hidden) {
			t.Errorf("the %s has %v, %v", source, got, err)
		}
		r.restart()
	}
}
