package indexer

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/query"
)

func TestQueriesOverTheLimitAreShed(t *testing.T) {
	n := newTestCluster(t).add("n")
	must(0, n.queries.limit.Enter())
	n.expectIDs(ann, query.ErrOverloaded.Error())
	n.queries.limit.Leave()
	n.expectIDs(ann, "")
}

func TestAWriteDoesNotWaitForAPartitionThatHasBeenGivenAway(t *testing.T) {
	c := newTestCluster(t)
	n := c.add("n", func(config *Config) { config.Partitions = only(bob.Partition) })
	c.publish(posted(ann, "1"))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := n.Await(ctx, c.ends()); !errors.Is(err, query.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}
