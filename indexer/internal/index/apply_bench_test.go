package index

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/schemas"
)

// A discardingStore stays empty, so that a benchmark measures the index and not the engine under it.
type discardingStore struct{}

func (discardingStore) Get([]byte) (string, error)                       { return "", nil }
func (discardingStore) Scan([]byte, func(key, value []byte) error) error { return nil }
func (discardingStore) Write(*store.Batch) error                         { return nil }
func (discardingStore) Snapshot() store.Snapshot                         { panic("a writer takes no snapshot") }
func (discardingStore) Flush() error                                     { return nil }
func (discardingStore) Compact(context.Context) error                    { return nil }
func (discardingStore) Close() error                                     { return nil }

// actorsIn returns the names of some entities of one partition.
func actorsIn(partition int32, count int) []string {
	var actors []string
	for i := 0; len(actors) < count; i++ {
		if name := fmt.Sprint("member:", i); entity.Named(name).Partition == partition {
			actors = append(actors, name)
		}
	}
	return actors
}

// BenchmarkApply measures one transaction that has the changes of 1,000 inputs from 100 actors.
func BenchmarkApply(b *testing.B) {
	posted := func(actor string, i int, about ...string) change.Change {
		a := schemas.Activity{Actor: actor, ID: fmt.Sprint(i), Verb: "post", Time: time.Unix(1, 0), About: about}
		return file(int64(i+1), a)[0]
	}
	likes := oneFeature("likes")
	workloads := []struct {
		name    string
		changes func(actor string, i int) []change.Change
	}{
		{name: "posts", changes: func(actor string, i int) []change.Change {
			return []change.Change{posted(actor, i)}
		}},
		{name: "follows", changes: func(actor string, i int) []change.Change {
			return []change.Change{{Kind: change.Related, Entity: actor, Target: fmt.Sprint(i)}}
		}},
		{name: "follow-ups", changes: func(actor string, i int) []change.Change {
			first := posted(actor, i, "firm")
			liked := change.Change{Kind: change.Measured, Entity: actor, Activity: first.Activity, Features: likes}
			edited := posted(actor, i, "club")
			edited.Version.Sequence++
			return []change.Change{first, liked, edited}
		}},
	}
	const partition = 7
	actors := actorsIn(partition, 100)
	for _, workload := range workloads {
		b.Run(workload.name, func(b *testing.B) {
			var changes []Logged
			for i := range 1000 {
				for _, c := range workload.changes(actors[i%len(actors)], i) {
					changes = append(changes, Logged{Change: c, Offset: int64(len(changes))})
				}
			}
			r := newReplica(b, topic{}, discardingStore{}, 4096, 1<<26)
			b.ReportAllocs()
			for b.Loop() {
				must(b, r.Apply(partition, changes, Checkpoint{Offset: int64(len(changes))}))
				must(b, r.Reload(entity.Range(partition, partition+1)))
			}
		})
	}
}
