package indexer

import (
	"testing"

	"github.com/tideline-feed/tideline/internal/feed/query"
)

func TestQueriesOverTheLimitAreShed(t *testing.T) {
	n := newTestCluster(t).add("n")
	must(0, n.queries.limit.Enter())
	n.expectIDs(ann, query.ErrOverloaded.Error())
	n.queries.limit.Leave()
	n.expectIDs(ann, "")
}
