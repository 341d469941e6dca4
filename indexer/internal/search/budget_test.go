package search

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/schemas"
)

// postsOfAnn returns activities that are a little over a second apart, the oldest first.
func postsOfAnn(n int, change func(i int, a *liked)) (all []liked) {
	for i := range n {
		a := liked{Activity: schemas.Activity{
			ID:    fmt.Sprint(i),
			Actor: "ann",
			Verb:  "post",
			Time:  time.Unix(1_700_000_000+int64(i), int64(2*i+1)),
		}}
		change(i, &a)
		all = append(all, a)
	}
	return all
}

// A time limit of a nanosecond stops a search at its first look at the clock, which is after so many steps.
func TestAStopTellsNothingOfAHiddenActivity(t *testing.T) {
	public := []string{"3999", "3990", "1700", "0"}
	all := postsOfAnn(4000, func(i int, a *liked) {
		if !slices.Contains(public, a.ID) {
			a.Visibility = schemas.Private
		}
		if i > 2000 && i < 3000 { // A search can't stop among these without a key.
			a.Time = time.Unix(1_700_002_000, 77777)
		}
	})
	r := &query.Request{Entities: entity.NewSet("ann"), Before: entry.End, Limit: 10, TimeLimit: time.Nanosecond}
	ix := newIndex(t, 1<<16, all)
	var got []string
	stops := 0
	for {
		result := must(Run(t.Context(), ix, r))
		got = append(got, idsOf(result.Hits)...)
		if result.StoppedAt == nil {
			break
		}
		stops++
		if !result.StoppedAt.Before(r.Before) {
			t.Fatalf("the search went from %v to %v", r.Before, result.StoppedAt)
		}
		r.Before = *result.StoppedAt
		for _, a := range all {
			hidden := a.position()
			if a.Visibility == schemas.Private && (hidden.Time == r.Before.Time || hidden.Key == r.Before.Key) {
				t.Fatalf("the stop %v tells of the activity %s", r.Before, a.ID)
			}
		}
	}
	if !slices.Equal(got, public) || stops < 4 {
		t.Errorf("got %v, with %d stops", got, stops)
	}
}

func TestHiddenActivitiesDoNotMoveTheEndOfABudget(t *testing.T) {
	all := postsOfAnn(3600, func(i int, a *liked) {
		a.Attrs = fmt.Appendf(nil, `{"text":%q}`, strings.Repeat("a", 2000))
		if i%3 != 0 {
			a.Visibility = schemas.Private
			a.Attrs = nil
		}
	})
	public := slices.DeleteFunc(slices.Clone(all), func(a liked) bool { return a.Visibility == schemas.Private })
	costly := must(expr.Filter(`attrs.text.replace("a", attrs.text, 14).startsWith("b")`))
	r := &query.Request{Entities: entity.NewSet("ann"), Before: entry.End, Limit: 10, TimeLimit: time.Hour}
	r.Filter = costly
	with := must(Run(t.Context(), newIndex(t, 1<<16, all), r))
	without := must(Run(t.Context(), newIndex(t, 1<<16, public), r))
	if with.StoppedAt == nil || without.StoppedAt == nil || *with.StoppedAt != *without.StoppedAt {
		t.Errorf("the stop is %v with hidden activities, and %v without", with.StoppedAt, without.StoppedAt)
	}
}

func TestRoundest(t *testing.T) {
	for _, c := range [][3]int64{
		{0, 1, 1}, {1000, 1100, 1024}, {1024, 1100, 1088},
		{-5, 7, 0}, {-1100, -1000, -1024}, {math.MinInt64, -1, -1 << 62},
	} {
		if got := roundest(c[0], c[1]); got != c[2] {
			t.Errorf("above %d and up to %d: got %d, want %d", c[0], c[1], got, c[2])
		}
	}
}

// A lateCancel is a context that ends once a search is under way.
type lateCancel struct {
	context.Context
	looks int
}

func (c *lateCancel) Err() error {
	c.looks++
	if c.looks > 2 {
		return context.Canceled
	}
	return nil
}

func TestASearchEndsWithItsRequestOrItsTime(t *testing.T) {
	ix := newIndex(t, 1<<16, postsOfAnn(5000, func(int, *liked) {}))
	for _, order := range []query.Order{query.Newest, query.Best, query.Sharers} {
		r := &query.Request{
			Entities:  entity.NewSet("ann"),
			Before:    entry.End,
			Order:     order,
			Limit:     10,
			TimeLimit: time.Hour,
			Model:     byLikes(5000),
			Filter:    must(expr.Filter(`id == "0"`)),
		}
		// This fills the cache too.
		if result := must(Run(t.Context(), ix, r)); result.Hurried || result.StoppedAt != nil {
			t.Errorf("order %d, with all the time it needs: got %+v", order, result)
		}
		examined, err := examine(&lateCancel{Context: t.Context()}, ix, r)
		if !errors.Is(err, context.Canceled) || examined > 2500 {
			t.Errorf("order %d, canceled: got %v after %d activities", order, err, examined)
		}
		r.TimeLimit = -2 * maxOverrun
		if _, err := Run(t.Context(), ix, r); !errors.Is(err, query.ErrTooSlow) {
			t.Errorf("order %d, long overdue: got %v", order, err)
		}
		r.TimeLimit = time.Nanosecond
		result := must(Run(t.Context(), ix, r))
		if result.Hurried != (order == query.Best) || (result.StoppedAt != nil) != (order == query.Newest) {
			t.Errorf("order %d, out of time: got %+v", order, result)
		}
	}
}

// examine returns how many activities a search looks at.
func examine(ctx context.Context, ix *index.Index, r *query.Request) (int, error) {
	s := &search{request: r, buffers: new(buffers), budget: budget{ctx: ctx, deadline: time.Now().Add(r.TimeLimit)}}
	err := ix.Read(func(view *index.View) error {
		s.view = view
		_, err := s.answer((*ranking.Model).Bind)
		return err
	})
	return s.budget.examined, err
}

func TestAResultOfLargeActivitiesIsSmall(t *testing.T) {
	const maxBytes = 100_000
	all := postsOfAnn(30, func(i int, a *liked) {
		a.Actor = fmt.Sprint(i)
		a.About = []string{"group"}
		a.Object = fmt.Sprint("link:", i%10)
		a.Attrs = fmt.Appendf(nil, `{"text":%q}`, strings.Repeat("a", 30_000))
	})
	ix := newIndex(t, 1<<12, all)
	for order, want := range map[query.Order]int{query.Newest: 3, query.Best: 3, query.Sharers: 6} {
		result := must(Run(t.Context(), ix, &query.Request{
			Entities: entity.NewSet("group"),
			Before:   entry.End,
			Order:    order,
			Limit:    200,
			MaxBytes: maxBytes,
			Model:    byLikes(100),
			Objects:  []string{"link:1", "link:2"},
		}))
		bytes := len(result.Append(nil))
		more := result.Cut || result.StoppedAt != nil
		if len(result.Hits) != want || bytes > maxBytes || more != (order != query.Sharers) {
			t.Errorf("order %d: got %d hits in %d bytes (more: %v)", order, len(result.Hits), bytes, more)
		}
	}
}
