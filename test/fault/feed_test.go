//go:build fault

package fault

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/schemas"
)

// A feedLoad creates, edits and deletes activities, and keeps in a map what that should add up to.
type feedLoad struct {
	*cluster
	actors []string
	// Only the step that writes uses these, until verify.
	random *rand.Rand
	want   map[string]schemas.Activity
	writes int
	// reads belongs to the step that reads.
	reads int
}

func newFeedLoad(c *cluster, random *rand.Rand) *feedLoad {
	f := &feedLoad{cluster: c, random: random, want: make(map[string]schemas.Activity)}
	var follows []schemas.Follow
	for i := range 100 {
		f.actors = append(f.actors, fmt.Sprint("member:", i))
		follows = append(follows, schemas.Follow{Follower: "viewer", Entity: f.actors[i]})
	}
	c.must(c.client.PostFollows(c.Context(), follows...))
	c.must(c.client.Sync(c.Context()))
	return f
}

func (f *feedLoad) steps() []step { return []step{f.write, f.read, f.sync} }

func (f *feedLoad) sync(ctx context.Context) bool {
	err := f.client.Do(ctx, http.MethodPost, "/v1/sync?timeout=20s", nil, nil)
	return err == nil
}

func (f *feedLoad) write(ctx context.Context) bool {
	batch := make([]schemas.Activity, 10)
	for i := range batch {
		f.writes++
		id := f.writes
		if f.random.IntN(3) == 0 {
			id = f.random.IntN(f.writes)
		}
		batch[i] = schemas.Activity{
			ID:         fmt.Sprint(id),
			Actor:      f.actors[id%len(f.actors)],
			Verb:       "post",
			Visibility: schemas.Public,
			Object:     fmt.Sprint("version:", f.writes),
			About:      []string{fmt.Sprint("topic:", f.random.IntN(5))},
			Time:       time.Unix(f.random.Int64N(1000), 0).UTC(),
			Deleted:    f.random.IntN(10) == 0,
		}
	}
	f.retry(ctx, func() error {
		_, err := f.client.PostActivities(ctx, batch...)
		return err
	})
	for _, a := range batch {
		if !f.want[a.ID].Deleted {
			f.want[a.ID] = a
		}
	}
	return true
}

func (f *feedLoad) read(ctx context.Context) bool {
	f.reads++
	model := []string{"newest", "relevance"}[f.reads%2]
	page, err := f.client.Page(ctx, client.Query{Viewer: "viewer", Limit: 100, Model: model, Until: time.Unix(1000, 0)})
	if ctx.Err() != nil {
		return false
	}
	if err != nil || page.Partial {
		f.Errorf("read %d failed or was partial: %v", f.reads, err)
		return false
	}
	return true
}

func (f *feedLoad) verify() {
	f.must(f.client.Sync(f.Context()))
	maps.DeleteFunc(f.want, func(_ string, a schemas.Activity) bool { return a.Deleted })
	f.Logf("%d writes left %d activities, and %d reads were whole.", f.writes, len(f.want), f.reads)

	sets := make(map[string][]schemas.Activity)
	for _, node := range f.status().Nodes {
		if node.Index != nil {
			set := node.Index.ReplicaSet
			sets[set] = append(sets[set], f.export(node)...)
		}
	}
	f.compare("replica set a", sets["a"])
	f.compare("replica set b", sets["b"])

	// Each set in turn is the only one left to answer.
	topics := client.Query{Entities: []string{"topic:0", "topic:1", "topic:2", "topic:3", "topic:4"}}
	for _, down := range [][]string{{"b1"}, {"a1", "a2"}} {
		for _, name := range down {
			f.nodes[name].Kill()
		}
		f.compare(fmt.Sprint("the feed without ", down), f.all(client.Query{Viewer: "viewer"}))
		f.compare(fmt.Sprint("the about timelines without ", down), f.all(topics))
		for _, name := range down {
			f.restart(name)
			f.must(f.nodes[name].AwaitReady())
		}
		f.awaitHealth("a1", "a2", "b1")
	}
}

// export returns the activities that an index node serves, without those that are deleted.
func (f *feedLoad) export(node membership.Node) (activities []schemas.Activity) {
	var lines bytes.Buffer
	path := fmt.Sprintf("/v1/admin/nodes/%s/export?kind=activities&partitions=%v", node.Name, node.Index.Serving)
	f.must(f.client.Do(f.Context(), http.MethodPost, path, nil, &lines))
	for line := range bytes.Lines(lines.Bytes()) {
		var activity schemas.Activity
		f.must(json.Unmarshal(line, &activity))
		if !activity.Deleted {
			activities = append(activities, activity)
		}
	}
	return activities
}

func (f *feedLoad) all(q client.Query) (list []schemas.Activity) {
	q.Limit = 200
	for item, err := range f.client.Feed(f.Context(), q) {
		f.must(err)
		list = append(list, item.Activity)
	}
	return list
}

func (f *feedLoad) compare(what string, got []schemas.Activity) {
	byID := func(a, b schemas.Activity) int { return strings.Compare(a.ID, b.ID) }
	want := slices.SortedFunc(maps.Values(f.want), byID)
	if diff := cmp.Diff(want, slices.SortedFunc(slices.Values(got), byID)); diff != "" {
		f.Errorf("%s (-want +got):\n%.2000s", what, diff)
	}
}
