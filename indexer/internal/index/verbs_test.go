package index

import (
	"fmt"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/schemas"
)

func postWithOwnVerb(i int) []change.Change {
	a := schemas.Activity{Actor: "ann", ID: fmt.Sprint(i), Verb: fmt.Sprint("v", i), Time: time.Unix(1, 0)}
	return file(int64(i+1), a)
}

func TestAnEntityKeepsEachOfManyVerbsApart(t *testing.T) {
	const verbs = 3 * maxScanned
	r := newReplica(t, topic{}, openStore(t), 100, 1<<20)
	for i := range verbs {
		r.topic.publish(postWithOwnVerb(i)...)
		r.topic.publish(postWithOwnVerb(i / 2)...)
		if i%5 == 0 {
			r.read(1000)
		}
	}
	r.topic.publish(change.Change{Kind: change.Deleted, Entity: "ann", Activity: entry.NewKey("ann", "20")})
	r.catchUp()
	for range 2 {
		must(t, r.Read(func(v *View) error {
			e, err := v.Entity(entity.Named("ann"))
			if err == nil && (len(e.Timelines) != verbs-1 || len(r.entries("ann")) != verbs-1) {
				t.Errorf("%d timelines hold %q", len(e.Timelines), r.entries("ann"))
			}
			return err
		}))
		r.restart()
	}
}

// The time for each verb should not grow with their number.
func BenchmarkOneActorWithManyVerbs(b *testing.B) {
	for _, verbs := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(verbs), func(b *testing.B) {
			for b.Loop() {
				r := newReplica(b, topic{}, openStore(b), 4096, 1<<30)
				for i := range verbs {
					r.topic.publish(postWithOwnVerb(i)...)
				}
				r.read(verbs / 2)
				r.read(verbs / 2)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*verbs), "ns/verb")
		})
	}
}
