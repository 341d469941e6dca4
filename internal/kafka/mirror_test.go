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

func (c *testCluster) mirror(open func(context.Context, string, func(*kgo.Record)) (*Mirror, error)) *replica {
	copied := &replica{values: make(map[string]string)}
	var err error
	copied.Mirror, err = open(c.context(), "t", func(record *kgo.Record) {
		copied.mu.Lock()
		defer copied.mu.Unlock()
		copied.values[string(record.Key)] = string(record.Value)
		if record.Value == nil {
			delete(copied.values, string(record.Key))
		}
	})
	c.must(err)
	var running sync.WaitGroup
	running.Go(func() {
		if err := copied.Run(c.t.Context()); err != nil {
			c.t.Errorf("the mirror has ended: %v", err)
		}
	})
	c.t.Cleanup(func() {
		running.Wait()
		copied.Close()
	})
	return copied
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
			c := newTestCluster(t, kfake.SeedTopics(1, "t"))
			c.send("t", "kept")
			loseTail := c.saveLog()
			copied := c.mirror(c.Mirror)
			c.must(copied.Write(c.context(), "kept", []byte("edited")))
			c.must(copied.Write(c.context(), "lost", []byte("lost")))
			loseTail(refill...)

			want := map[string]string{"kept": "kept", "written": "written"}
			for _, key := range refill {
				want[key] = key
			}
			c.must(copied.Write(c.context(), "written", []byte("written")))
			if copied.contents()["written"] == "" {
				t.Error("a write has returned that the copy does not show")
			}
			c.await("the copy", func() bool { return maps.Equal(copied.contents(), want) })
			c.expectLosses(2)
		})
	}
}

func TestMirrorsSurviveATopicThatIsCreatedAnew(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t, kfake.SeedTopics(1, "t"))
	whole := c.mirror(c.Mirror)
	tail := c.mirror(c.Tail)
	c.must(tail.Write(c.context(), "old", []byte("old")))
	c.must(whole.Sync(c.context()))
	c.must(c.broker.DeleteTopic("t"))
	c.must(c.broker.CreateTopic("t", 1, nil))
	c.must(Retry(c.context(), func() error { return tail.Write(c.context(), "new", []byte("new")) }))
	c.await("the copy", func() bool { return maps.Equal(whole.contents(), map[string]string{"new": "new"}) })
}
