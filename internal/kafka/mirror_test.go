package kafka

import (
	"context"
	"maps"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A replica is a map that a mirror keeps.
type replica struct {
	*Mirror
	mu     sync.Mutex
	values map[string]string
}

func (r *rig) mirror(open func(context.Context, string, func(*kgo.Record)) (*Mirror, error)) *replica {
	kept := &replica{values: make(map[string]string)}
	var err error
	kept.Mirror, err = open(r.context(), "t", func(record *kgo.Record) {
		kept.mu.Lock()
		defer kept.mu.Unlock()
		kept.values[string(record.Key)] = string(record.Value)
		if record.Value == nil {
			delete(kept.values, string(record.Key))
		}
	})
	r.must(err)
	var running sync.WaitGroup
	running.Go(func() {
		if err := kept.Run(r.t.Context()); err != nil {
			r.t.Errorf("the mirror has ended: %v", err)
		}
	})
	r.t.Cleanup(func() {
		running.Wait()
		kept.Close()
	})
	return kept
}

func (r *replica) contents() map[string]string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.values)
}

func TestAMirrorHasWhatKafkaHasAfterALoss(t *testing.T) {
	t.Parallel()
	for _, refill := range [][]string{nil, {"x", "y"}, {"x", "y", "z"}} {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			r := newRig(t, kfake.SeedTopics(1, "t"))
			r.send("t", "kept")
			loseTail := r.mark()
			kept := r.mirror(r.Mirror)
			r.must(kept.Write(r.context(), "kept", []byte("edited")))
			r.must(kept.Write(r.context(), "lost", []byte("lost")))
			loseTail(refill...)

			want := map[string]string{"kept": "kept", "written": "written"}
			for _, key := range refill {
				want[key] = key
			}
			r.must(kept.Write(r.context(), "written", []byte("written")))
			if kept.contents()["written"] == "" {
				t.Error("a write has returned that the copy does not show")
			}
			r.await("the copy", func() bool { return maps.Equal(kept.contents(), want) })
			r.expectLosses(2)
		})
	}
}

func TestMirrorsOutlastATopicThatIsCreatedAnew(t *testing.T) {
	t.Parallel()
	r := newRig(t, kfake.SeedTopics(1, "t"))
	whole := r.mirror(r.Mirror)
	tail := r.mirror(r.Tail)
	r.must(tail.Write(r.context(), "old", []byte("old")))
	r.must(whole.Sync(r.context()))
	r.must(r.broker.DeleteTopic("t"))
	r.must(r.broker.CreateTopic("t", 1, nil))
	r.must(Retry(r.context(), func() error { return tail.Write(r.context(), "new", []byte("new")) }))
	r.await("the copy", func() bool { return maps.Equal(whole.contents(), map[string]string{"new": "new"}) })
}
