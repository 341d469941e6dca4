package broker

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// A fakeIndex has a node for each entity, and the test says which are down and what each score is.
type fakeIndex struct {
	activities []schemas.Activity
	sums       map[string]float64
	down       entity.PartitionSet
}

func (*fakeIndex) Relations(context.Context, entity.Ref) (query.Relations, error) {
	return query.Relations{}, nil
}

func (f *fakeIndex) Search(_ context.Context, r *query.Request) (query.Result, error) {
	results := []query.Result{{Missing: r.Entities.Partitions().Within(f.down)}, {}}
	up := r.Entities.In(entity.Everywhere.Without(f.down))
	for _, a := range f.activities {
		encoded := entry.NewEntry(&a)
		hit := query.Hit{Position: encoded.Position(), Entry: encoded, Sum: f.sums[a.ID]}
		_, seen := r.Group(encoded)
		reachable := up.Has(a.Actor) || slices.ContainsFunc(a.About, up.Has)
		if reachable && !seen && hit.Before(r.Before) && hit.Time >= r.Since {
			results[1].Hits = append(results[1].Hits, hit)
		}
	}
	return r.Merge(results...), nil
}

func TestAChainOfPagesSkipsAndRepeatsNothingWhileNodesFailAndScoresMove(t *testing.T) {
	names := []string{"a", "b", "c"}
	byConstant, err := ranking.Parse("m", []byte(`{window: 20s, features: [{name: x, expr: "1", weight: 1}]}`))
	if err != nil {
		t.Fatal(err)
	}
	testbed.Check(t, func(t *rapid.T) {
		index := &fakeIndex{sums: make(map[string]float64)}
		var want, got []string
		for i := range rapid.IntRange(0, 40).Draw(t, "activities") {
			index.activities = append(index.activities, schemas.Activity{
				ID:    fmt.Sprint(i),
				Actor: rapid.SampledFrom(names).Draw(t, "actor"),
				Time:  time.Unix(rapid.Int64Range(0, 40).Draw(t, "time"), 0),
				About: rapid.SliceOfN(rapid.SampledFrom(names), 0, 1).Draw(t, "about"),
			})
			want = append(want, fmt.Sprint(i))
		}
		m := rapid.SampledFrom([]*ranking.Model{nil, byConstant}).Draw(t, "model")
		values := url.Values{"limit": {fmt.Sprint(rapid.IntRange(1, 9).Draw(t, "limit"))}}
		for pages := 0; ; pages++ {
			index.down = entity.PartitionSet{}
			if pages < 12 {
				down := rapid.SliceOfN(rapid.SampledFrom(names), 0, 2).Draw(t, "down")
				index.down = entity.NewSet(down...).Partitions()
			}
			index.sums[fmt.Sprint(rapid.IntRange(0, 40).Draw(t, "moved"))] = rapid.Float64Range(-1, 1).Draw(t, "sum")
			req, err := parseParameters(values, nil)
			if err != nil {
				t.Fatal(err)
			}
			req.query.Entities = entity.NewSet(names...)
			req.query.Model = m
			req.query.Now = 40e9
			req.cursor.choice.model = "m"
			req.query.MaxBytes = rapid.SampledFrom([]int{query.MaxPageBytes, 1, 60}).Draw(t, "bytes")
			p, err := assemble(t.Context(), index, req)
			if err != nil {
				t.Fatal(err)
			}
			var page client.Page
			err = json.Unmarshal(p.appendJSON(nil), &page)
			if err != nil || page.Partial == index.down.Empty() {
				t.Fatalf("%+v, %v", page, err)
			}
			if n := len(p.items); n > 2 && p.bytes-p.items[n-1].hit.Bytes() > req.query.MaxBytes {
				t.Fatalf("%d items have %d bytes, and the limit is %d", n, p.bytes, req.query.MaxBytes)
			}
			for _, item := range page.Items {
				got = append(got, item.ID)
			}
			if page.Next == nil {
				break
			}
			values.Set("cursor", *page.Next)
		}
		if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
			t.Fatalf("got %v", got)
		}
	})
}

func TestDiversityKeepsItsRulesWhereItCanAndFillsThePage(t *testing.T) {
	pages := map[string]string{"aaabbc": "ababa", "aaaaab": "abaaa", "aaaaaa": "aaaaa", "ab": "ab"}
	for pool, want := range pages {
		var hits []query.Hit
		for _, actor := range pool {
			hits = append(hits, query.Hit{Keys: []uint64{uint64(actor)}})
		}
		page, _ := diversify(hits, []ranking.Rule{{Max: 1, Within: 2}}, 5)
		var got strings.Builder
		for _, hit := range page {
			got.WriteByte(byte(hit.Keys[0]))
		}
		if got.String() != want {
			t.Errorf("%s: got %s, want %s", pool, &got, want)
		}
	}
}

func FuzzCursor(f *testing.F) {
	c := newCursor()
	c.choice.model = "relevance"
	c.advance(entry.Position{Time: 5, Key: "key"}, entity.Range(3, 90))
	f.Add(c.encode(query.Seen{1, 2, 1 << 39}))
	f.Add([]byte{2, 0xff, 0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, content []byte) {
		c, seen, err := decodeCursor(string(appendCursorText(nil, content)))
		if err != nil {
			return
		}
		again, seenAgain, err := decodeCursor(string(appendCursorText(nil, c.encode(seen))))
		same := c.choice == again.choice && slices.Equal(c.resumePoints, again.resumePoints)
		if err != nil || !same || !slices.Equal(seen, seenAgain) {
			t.Errorf("%+v came back as %+v, %v", c, again, err)
		}
	})
}
