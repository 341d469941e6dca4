package indexer

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// readThroughHandOver reads ann's and bob's activities again and again, until the function that it returns is called.
// Partitions only move from the old node to the new one, so what the old one refuses, the new one must have by then.
func readThroughHandOver(oldNode, newNode *testNode, want string) (stop func()) {
	t := oldNode.t
	ctx, cancel := context.WithCancel(t.Context())
	var reading sync.WaitGroup
	reading.Go(func() {
		ticks := time.Tick(5 * time.Millisecond)
		for awaitTick(ctx, ticks) && !t.Failed() {
			for _, ref := range []entity.Ref{ann, bob} {
				if oldNode.ids(ref) != want {
					newNode.expectIDs(ref, want)
				}
			}
		}
	})
	return func() {
		cancel()
		reading.Wait()
	}
}

func TestPartitionsMoveToANodeThatJoinsAndFromOneThatStops(t *testing.T) {
	c := newTestCluster(t)
	c.publish(posted(ann, "1"), posted(bob, "1"))
	first := c.add("first", inGroup("a"))
	second := c.newNode("second", inGroup("a"))
	second.start()
	stopReading := readThroughHandOver(first, second, "1")
	defer stopReading()

	first.await("drop half of its partitions", func() bool { return first.moved("dropped") == entity.Partitions/2 })
	if given := entity.Everywhere.Without(first.state().Assigned); second.state().Serving != given {
		t.Errorf("the first node has dropped %v, and the second serves %v", given, second.state().Serving)
	}

	first.HandOver(t.Context())
	if serving := second.state().Serving; serving != entity.Everywhere {
		t.Errorf("the first node would stop while the second serves only %v", serving)
	}
}
