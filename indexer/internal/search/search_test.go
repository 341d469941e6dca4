package search

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/store"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

type liked struct {
	schemas.Activity
	likes float64
}

func (a liked) position() entry.Position { return entry.NewEntry(&a.Activity).Position() }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newIndex(t testing.TB, blobBytes int, activities []liked) *index.Index {
	s := must(store.Open(store.Config{Dir: t.TempDir(), Memory: 8 << 20, Log: slog.New(slog.DiscardHandler)}))
	t.Cleanup(func() { must(0, s.Close()) })
	ix := must(index.Open(s, index.Config{BlobBytes: blobBytes, CacheBytes: 64 << 20, Metrics: prometheus.NewRegistry()}))
	byPartition := make(map[int32][]index.Logged)
	for _, a := range activities {
		filed := entry.NewEntry(&a.Activity)
		likes := entry.Features(entry.AppendFeatures(nil, []entry.Feature{{Name: "likes", Value: a.likes}}))
		for _, name := range append([]string{a.Actor}, a.About...) {
			p := entity.Named(name).Partition
			c := change.Change{Kind: change.Filed, Entity: name, Activity: filed.Position().Key, Entry: filed}
			byPartition[p] = append(byPartition[p], index.Logged{Change: c})
			c.Kind = change.Measured
			c.Features = likes
			byPartition[p] = append(byPartition[p], index.Logged{Change: c})
		}
	}
	for p, changes := range byPartition {
		must(0, ix.Apply(p, changes, index.Checkpoint{Offset: 1}))
	}
	return ix
}

func byLikes(candidates int) *ranking.Model {
	return must(ranking.Parse("m", fmt.Appendf(nil, `{candidates: %d, features: [{name: likes, expr: features.likes, weight: 1}]}`, candidates)))
}

func idsOf(hits []query.Hit) (ids []string) {
	for _, hit := range hits {
		ids = append(ids, hit.Entry.Fields().ID)
	}
	return ids
}

func TestSearchesAgreeWithSortingEverything(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e"}
	var all []liked
	for i := range 400 {
		a := liked{likes: float64(i * 7919 % 23), Activity: schemas.Activity{
			ID:         fmt.Sprint(i),
			Actor:      names[i*31%97%4],
			Verb:       []string{"post", "share"}[i%7%2],
			Time:       time.Unix(int64(i*37%61), 0),
			Visibility: entry.Visibilities[max(i%11-8, 0)],
		}}
		if i%3 == 0 {
			a.About = []string{"e"}
			a.Object = fmt.Sprint("object:", i%13)
		}
		all = append(all, a)
	}
	ix := newIndex(t, 200, all)
	ranking := byLikes(1000)
	few := must(expr.Filter("features.likes < 9"))

	testbed.Check(t, func(t *rapid.T) {
		subset := func(label string, from ...string) []string {
			return rapid.SliceOfDistinct(rapid.SampledFrom(from), rapid.ID).Draw(t, label)
		}
		r := &query.Request{
			Entities: entity.NewSet(subset("entities", names...)...),
			Verbs:    subset("verbs", "post", "share"),
			Since:    rapid.Int64Range(0, 40).Draw(t, "since") * 1e9,
			Before:   rapid.SampledFrom(all).Draw(t, "before").position(),
			Limit:    rapid.IntRange(1, 60).Draw(t, "limit"),
			Order:    query.Order(rapid.IntRange(0, 2).Draw(t, "order")),
			Viewer:   query.Viewer{ID: "a", Relations: query.Relations{Follows: entity.NewSet("b"), Hidden: entity.NewSet(subset("hidden", "c")...)}},
			Filter:   rapid.SampledFrom([]*expr.Program{nil, few}).Draw(t, "filter"),
			Objects:  []string{"object:3"},
		}
		if r.Order != query.Newest || rapid.Bool().Draw(t, "scored") {
			r.Model = ranking
		}
		sorted := slices.SortedFunc(slices.Values(all), func(a, b liked) int {
			if r.Order == query.Best && a.likes != b.likes {
				return cmp.Compare(b.likes, a.likes)
			}
			return b.position().Compare(a.position())
		})
		var want []string
		taken := make(map[string]bool)
		for _, a := range sorted {
			group := a.ID
			if r.Order == query.Sharers {
				group = a.Actor
			} else if r.Model != nil {
				group = cmp.Or(a.Object, a.ID)
			}
			switch {
			case !r.Entities.Has(a.Actor) && (a.About == nil || !r.Entities.Has("e")):
			case len(r.Verbs) > 0 && !slices.Contains(r.Verbs, a.Verb), a.Time.UnixNano() < r.Since, !a.position().Before(r.Before):
			case r.Viewer.Hidden.Has(a.Actor), r.Filter != nil && a.likes >= 9, r.Order == query.Sharers && a.Object != "object:3":
			case a.Actor != "a" && (a.Visibility == schemas.Private || a.Visibility == schemas.Followers && a.Actor != "b"):
			case !taken[group] && len(want) < r.Limit:
				taken[group] = true
				want = append(want, a.ID)
			}
		}
		if got := idsOf(must(Run(t.Context(), ix, r)).Hits); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}

		var parts []query.Result
		for _, e := range r.Entities {
			part := *r
			part.Entities = entity.Set{e}
			parts = append(parts, must(Run(t.Context(), ix, &part)))
		}
		if got := idsOf(r.Merge(parts...).Hits); !slices.Equal(got, want) {
			t.Fatalf("merged from one node for each entity: got %v, want %v", got, want)
		}

		if r.Order == query.Sharers {
			return
		}
		for i, e := range r.Entities {
			part := *r
			part.Entities = entity.Set{e}
			part.MaxBytes = rapid.IntRange(1, 1000).Draw(t, "bytes")
			parts[i] = must(Run(t.Context(), ix, &part))
		}
		short := r.Merge(parts...)
		got := idsOf(short.Hits)
		whole := !short.Cut && short.Horizon == nil
		inOrder := len(got) <= len(want) && slices.Equal(got, want[:len(got)])
		if !inOrder || len(got) < len(want) && (whole || len(got) == 0) {
			t.Fatalf("within a few bytes for each node: got %v (whole: %v), want the first of %v", got, whole, want)
		}
	})
}

func TestTheCandidatesAreAtLeastTheNewestThatPassTheFilter(t *testing.T) {
	var all []liked
	for i := range 3000 { // The older an activity is, the more it is liked. They thin out with age.
		all = append(all, liked{likes: float64(i), Activity: schemas.Activity{
			ID:    fmt.Sprint(i),
			Actor: fmt.Sprint(i % 7),
			Verb:  "post",
			Time:  time.Unix(0, 1e18-int64(i*i*i/1000)),
		}})
	}
	ix := newIndex(t, 1000, all)
	for filter, oldest := range map[string]float64{"true": 499, "features.likes >= 1000": 1499, "int(features.likes) % 4 == 0": 1996} {
		result := must(Run(t.Context(), ix, &query.Request{
			Entities: entity.NewSet("0", "1", "2", "3", "4", "5", "6"),
			Since:    math.MinInt64,
			Before:   entry.End,
			Order:    query.Best,
			Limit:    1,
			Model:    byLikes(500),
			Filter:   must(expr.Filter(filter)),
		}))
		if got := result.Hits[0].Sum; got < oldest || filter == "true" && got > 1.5*oldest {
			t.Errorf("%s: the oldest candidate is number %v, want %v or a little more", filter, got, oldest)
		}
	}
}

func TestACostlySearchStopsAndTheNextGoesOn(t *testing.T) {
	var all []liked
	for i := range 1500 {
		all = append(all, liked{Activity: schemas.Activity{ID: fmt.Sprint(i), Actor: "a", Verb: "post", Time: time.Unix(int64(i), 0), Object: fmt.Sprintf("%02000d", 0)}})
	}
	ix := newIndex(t, 1<<16, all)
	costly := must(expr.Filter(`object.replace("0", "xxxxxxxxxx") == "" || id == "0"`))
	r := &query.Request{Entities: entity.NewSet("a"), Before: entry.End, Limit: 5, Filter: costly, Patience: time.Hour}
	first := must(Run(t.Context(), ix, r))
	if first.Horizon == nil || len(first.Hits) > 0 {
		t.Fatalf("got %+v", first)
	}
	r.Before = *first.Horizon
	if second := must(Run(t.Context(), ix, r)); second.Horizon != nil || !slices.Equal(idsOf(second.Hits), []string{"0"}) {
		t.Errorf("got %+v", second)
	}
}
