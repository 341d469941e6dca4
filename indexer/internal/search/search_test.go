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
	config := index.Config{BlobBytes: blobBytes, CacheBytes: 64 << 20, Metrics: prometheus.NewRegistry()}
	ix := must(index.Open(s, config))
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
	const document = `{candidates: %d, features: [{name: likes, expr: features.likes, weight: 1}]}`
	return must(ranking.Parse("m", fmt.Appendf(nil, document, candidates)))
}

func idsOf(hits []query.Hit) (ids []string) {
	for _, hit := range hits {
		ids = append(ids, hit.Entry.Fields().ID)
	}
	return ids
}

// mixedActivities returns activities by a, b, c and d, of which some are about e. Many share a time, a number of likes
// or an object.
func mixedActivities() (all []liked) {
	for i := range 400 {
		a := liked{likes: float64(i * 7919 % 23), Activity: schemas.Activity{
			ID:         fmt.Sprint(i),
			Actor:      []string{"a", "b", "c", "d"}[i*31%97%4],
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
	return all
}

// drawRequest returns a request of the viewer a, who follows b.
func drawRequest(t *rapid.T, all []liked, model *ranking.Model, filter *expr.Program) *query.Request {
	subset := func(label string, from ...string) []string {
		return rapid.SliceOfDistinct(rapid.SampledFrom(from), rapid.ID).Draw(t, label)
	}
	relations := query.Relations{Follows: entity.NewSet("b"), Hidden: entity.NewSet(subset("hidden", "c")...)}
	r := &query.Request{
		Entities: entity.NewSet(subset("entities", "a", "b", "c", "d", "e")...),
		Verbs:    subset("verbs", "post", "share"),
		Since:    rapid.Int64Range(0, 40).Draw(t, "since") * 1e9,
		Before:   rapid.SampledFrom(all).Draw(t, "before").position(),
		Limit:    rapid.IntRange(1, 60).Draw(t, "limit"),
		Order:    query.Order(rapid.IntRange(0, 2).Draw(t, "order")),
		Viewer:   query.Viewer{ID: "a", Relations: relations},
		Filter:   rapid.SampledFrom([]*expr.Program{nil, filter}).Draw(t, "filter"),
		Objects:  []string{"object:3"},
	}
	if r.Order != query.Newest || rapid.Bool().Draw(t, "scored") {
		r.Model = model
	}
	return r
}

// asksFor reports whether a request from drawRequest admits an activity.
func asksFor(r *query.Request, a liked) bool {
	aboutWanted := a.About != nil && r.Entities.Has("e")
	switch {
	case !r.Entities.Has(a.Actor) && !aboutWanted,
		len(r.Verbs) > 0 && !slices.Contains(r.Verbs, a.Verb),
		a.Time.UnixNano() < r.Since,
		!a.position().Before(r.Before),
		r.Viewer.Hidden.Has(a.Actor),
		r.Filter != nil && a.likes >= 9,
		r.Order == query.Sharers && a.Object != "object:3":
		return false
	case a.Visibility == schemas.Private:
		return a.Actor == "a"
	case a.Visibility == schemas.Followers:
		return a.Actor == "a" || a.Actor == "b"
	default:
		return true
	}
}

// answerBySorting returns the ids that a request from drawRequest should get.
func answerBySorting(r *query.Request, all []liked) (ids []string) {
	sorted := slices.SortedFunc(slices.Values(all), func(a, b liked) int {
		if r.Order == query.Best && a.likes != b.likes {
			return cmp.Compare(b.likes, a.likes)
		}
		return b.position().Compare(a.position())
	})
	taken := make(map[string]bool)
	for _, a := range sorted {
		group := a.ID
		if r.Order == query.Sharers {
			group = a.Actor
		} else if r.Model != nil {
			group = cmp.Or(a.Object, a.ID)
		}
		if asksFor(r, a) && !taken[group] && len(ids) < r.Limit {
			taken[group] = true
			ids = append(ids, a.ID)
		}
	}
	return ids
}

func TestSearchesAgreeWithSortingEverything(t *testing.T) {
	all := mixedActivities()
	ix := newIndex(t, 200, all)
	model := byLikes(1000)
	filter := must(expr.Filter("features.likes < 9"))

	testbed.Check(t, func(t *rapid.T) {
		r := drawRequest(t, all, model, filter)
		want := answerBySorting(r, all)
		if got := idsOf(must(Run(t.Context(), ix, r)).Hits); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}

		askOneNodeForEachEntity := func(maxBytes *rapid.Generator[int]) query.Result {
			var parts []query.Result
			for _, e := range r.Entities {
				part := *r
				part.Entities = entity.Set{e}
				part.MaxBytes = maxBytes.Draw(t, "bytes")
				parts = append(parts, must(Run(t.Context(), ix, &part)))
			}
			return r.Merge(parts...)
		}
		if got := idsOf(askOneNodeForEachEntity(rapid.Just(0)).Hits); !slices.Equal(got, want) {
			t.Fatalf("merged from one node for each entity: got %v, want %v", got, want)
		}
		if r.Order == query.Sharers {
			return
		}

		short := askOneNodeForEachEntity(rapid.IntRange(1, 1000))
		got := idsOf(short.Hits)
		whole := !short.Cut && short.StoppedAt == nil
		inOrder := len(got) <= len(want) && slices.Equal(got, want[:len(got)])
		mayBeShort := !whole && len(got) > 0
		if !inOrder || (len(got) < len(want) && !mayBeShort) {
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
	for filter, oldest := range map[string]float64{
		"true":                         499,
		"features.likes >= 1000":       1499,
		"int(features.likes) % 4 == 0": 1996,
	} {
		result := must(Run(t.Context(), ix, &query.Request{
			Entities: entity.NewSet("0", "1", "2", "3", "4", "5", "6"),
			Since:    math.MinInt64,
			Before:   entry.End,
			Order:    query.Best,
			Limit:    1,
			Model:    byLikes(500),
			Filter:   must(expr.Filter(filter)),
		}))
		if got := result.Hits[0].Sum; got < oldest || (filter == "true" && got > 1.5*oldest) {
			t.Errorf("%s: the oldest candidate is number %v, want %v or a little more", filter, got, oldest)
		}
	}
}

func TestACostlySearchStopsAndTheNextGoesOn(t *testing.T) {
	var all []liked
	for i := range 1500 {
		all = append(all, liked{Activity: schemas.Activity{
			ID:     fmt.Sprint(i),
			Actor:  "a",
			Verb:   "post",
			Time:   time.Unix(int64(i), 0),
			Object: fmt.Sprintf("%02000d", 0),
		}})
	}
	ix := newIndex(t, 1<<16, all)
	costly := must(expr.Filter(`object.replace("0", "xxxxxxxxxx") == "" || id == "0"`))
	r := &query.Request{Entities: entity.NewSet("a"), Before: entry.End, Limit: 5, Filter: costly, TimeLimit: time.Hour}
	first := must(Run(t.Context(), ix, r))
	if first.StoppedAt == nil || len(first.Hits) > 0 {
		t.Fatalf("got %+v", first)
	}
	r.Before = *first.StoppedAt
	second := must(Run(t.Context(), ix, r))
	if second.StoppedAt != nil || !slices.Equal(idsOf(second.Hits), []string{"0"}) {
		t.Errorf("got %+v", second)
	}
}
