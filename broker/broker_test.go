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

// A flaky index has a node for each entity, and the test says which are down and what each score is.
type flaky struct {
	activities []schemas.Activity
	sums       map[string]float64
	down       entity.PartitionSet
}

func (*flaky) Relations(context.Context, entity.Ref) (query.Relations, error) {
	return query.Relations{}, nil
}

func (f *flaky) Search(_ context.Context, r *query.Request) (query.Result, error) {
	results := []query.Result{{Missing: r.Entities.Partitions().Within(f.down)}, {}}
	up := r.Entities.In(entity.Everywhere.Without(f.down))
	for _, a := range f.activities {
		entry := entry.NewEntry(&a)
		_, seen := r.Group(entry)
		if (up.Has(a.Actor) || slices.ContainsFunc(a.About, up.Has)) && !seen && entry.Position().Before(r.Before) && a.Time.UnixNano() >= r.Since {
			results[1].Hits = append(results[1].Hits, query.Hit{Position: entry.Position(), Entry: entry, Sum: f.sums[a.ID]})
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
		index := &flaky{sums: make(map[string]float64)}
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
			index.down = (entity.PartitionSet{})
			if pages < 12 {
				index.down = entity.NewSet(rapid.SliceOfN(rapid.SampledFrom(names), 0, 2).Draw(t, "down")...).Partitions()
			}
			index.sums[fmt.Sprint(rapid.IntRange(0, 40).Draw(t, "moved"))] = rapid.Float64Range(-1, 1).Draw(t, "sum")
			req, err := parseParameters(values, nil)
			if err != nil {
				t.Fatal(err)
			}
			req.Entities = entity.NewSet(names...)
			req.Model = m
			req.Now = 40e9
			req.cursor.model = "m"
			req.MaxBytes = rapid.SampledFrom([]int{query.MaxPageBytes, 1, 60}).Draw(t, "bytes")
			p, err := assemble(t.Context(), index, req)
			var page client.Page
			if err == nil {
				err = json.Unmarshal(p.appendJSON(nil), &page)
			}
			if err != nil || page.Partial == index.down.Empty() {
				t.Fatalf("%+v, %v", page, err)
			}
			if n := len(p.items); n > 2 && p.bytes-p.items[n-1].Bytes() > req.MaxBytes {
				t.Fatalf("%d items have %d bytes, and the limit is %d", n, p.bytes, req.MaxBytes)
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
	for pool, want := range map[string]string{"aaabbc": "ababa", "aaaaab": "abaaa", "aaaaaa": "aaaaa", "ab": "ab"} {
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
	c.model = "relevance"
	c.advance(entry.Position{Time: 5, Key: "key"}, entity.Range(3, 90))
	f.Add(c.encode(query.Seen{1, 2, 1 << 39}))
	f.Add([]byte{2, 0xff, 0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, content []byte) {
		c, seen, err := decodeCursor(string(appendSealed(nil, content)))
		if err != nil {
			return
		}
		again, seenAgain, err := decodeCursor(string(appendSealed(nil, c.encode(seen))))
		if err != nil || c.choice != again.choice || !slices.Equal(c.bookmarks, again.bookmarks) || !slices.Equal(seen, seenAgain) {
			t.Errorf("%+v came back as %+v, %v", c, again, err)
		}
	})
}
