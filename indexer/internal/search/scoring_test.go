package search

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
)

// An idScorer scores an activity by a scrambling of its id, of which a blob's times and features tell nothing.
type idScorer struct {
	// stepsEach is what it claims for each activity.
	stepsEach int
	// scored counts the activities, and calls the calls of any method.
	scored, calls int
}

func scrambled(id string) float64 { return float64(must(strconv.Atoi(id)) * 7919 % 3001) }

func (s *idScorer) Sums(batch *expr.Batch) (sums []float64) {
	s.calls++
	s.scored += batch.Len
	for _, rows := range batch.Runs {
		for i := range rows.Len() {
			sums = append(sums, scrambled(rows.Subject(i).Entry().Fields().ID))
		}
	}
	return sums
}

func (s *idScorer) Ceiling(*expr.Extent) float64 {
	s.calls++
	return math.Inf(1)
}

func (s *idScorer) Values(batch *expr.Batch) [][]float64 {
	s.calls++
	return slices.Collect(slices.Chunk(new(idScorer).Sums(batch), 1))
}

func (s *idScorer) Cost() int {
	s.calls++
	return s.scored * s.stepsEach
}

func (s *idScorer) Outcomes(expr.Subject) []expr.Outcome {
	s.calls++
	return []expr.Outcome{{Worked: true}}
}

func (s *idScorer) search(t *testing.T, ix *index.Index, request *query.Request) query.Result {
	return must(run(t.Context(), ix, request, func(*ranking.Model, expr.Scope) ranking.Scorer { return s }))
}

func requestForAnn(order query.Order, limit int) *query.Request {
	return &query.Request{
		Entities:  entity.NewSet("ann"),
		Before:    entry.End,
		Order:     order,
		Limit:     limit,
		TimeLimit: time.Hour,
		Model:     byLikes(5000),
	}
}

func TestASearchWorksWithAScorerThatHasNoBounds(t *testing.T) {
	all := postsOfAnn(1500, func(int, *liked) {})
	ix := newIndex(t, 1<<13, all)
	var newestFirst []string
	for _, a := range slices.Backward(all) {
		newestFirst = append(newestFirst, a.ID)
	}
	bestFirst := slices.SortedFunc(slices.Values(newestFirst), func(a, b string) int {
		return cmp.Compare(scrambled(b), scrambled(a))
	})

	const limit = expr.BatchSize + 50
	for _, c := range []struct {
		order  query.Order
		want   []string
		scored int
	}{
		{order: query.Best, want: bestFirst[:limit], scored: len(all)},
		{order: query.Newest, want: newestFirst[:limit], scored: limit},
	} {
		request := requestForAnn(c.order, limit)
		request.Explain = true
		request.Filter = must(expr.Filter("true")) // With a filter, the budget is consulted for each activity.
		scorer := new(idScorer)
		result := scorer.search(t, ix, request)

		if got := idsOf(result.Hits); !slices.Equal(got, c.want) {
			t.Fatalf("order %d: got %v, want %v", c.order, got, c.want)
		}
		for i, hit := range result.Hits {
			if want := scrambled(c.want[i]); hit.Sum != want || !slices.Equal(hit.Values, []float64{want}) {
				t.Fatalf("order %d: hit %d has the sum %v of %v, want %v", c.order, i, hit.Sum, hit.Values, want)
			}
		}
		if scorer.scored != c.scored || scorer.calls > c.scored/10 {
			t.Errorf("order %d: %d activities were scored in %d calls", c.order, scorer.scored, scorer.calls)
		}
		if len(result.Model) != 1 || !result.Model[0].Worked {
			t.Errorf("order %d: the outcomes are %+v", c.order, result.Model)
		}
	}
}

func TestAScorersCostCountsTowardsTheBudget(t *testing.T) {
	ix := newIndex(t, 1<<10, postsOfAnn(600, func(int, *liked) {}))
	const affordable = 8

	newest := (&idScorer{stepsEach: maxSteps / affordable}).search(t, ix, requestForAnn(query.Newest, 100))
	if len(newest.Hits) != affordable || newest.StoppedAt == nil {
		t.Errorf("the newest: got %d hits, and the stop %v", len(newest.Hits), newest.StoppedAt)
	}
	best := (&idScorer{stepsEach: maxSteps / affordable}).search(t, ix, requestForAnn(query.Best, 100))
	if len(best.Hits) != 100 || !best.Hurried {
		t.Errorf("the best: got %d hits, and the report %+v", len(best.Hits), best.Report)
	}
}

// A levelScorer gives every activity the same sum, and knows it.
type levelScorer struct{ idScorer }

func (*levelScorer) Sums(batch *expr.Batch) []float64 { return make([]float64, batch.Len) }

func (*levelScorer) Ceiling(*expr.Extent) float64 { return 0 }

func TestABlobWhoseCeilingEqualsTheThresholdIsNotSkipped(t *testing.T) {
	// Whichever timeline is read first fills the top, and the other still has one of the two newest.
	all := postsOfAnn(4*expr.BatchSize, func(i int, a *liked) { a.Actor = fmt.Sprint(i % 2) })
	request := requestForAnn(query.Best, 2)
	request.Entities = entity.NewSet("0", "1")
	bind := func(*ranking.Model, expr.Scope) ranking.Scorer { return new(levelScorer) }
	got := idsOf(must(run(t.Context(), newIndex(t, 1<<10, all), request, bind)).Hits)
	if want := []string{all[len(all)-1].ID, all[len(all)-2].ID}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAnActivityUnderSeveralEntitiesGetsItsBestScore(t *testing.T) {
	ix := newIndex(t, 1<<10, postsOfAnn(5, func(_ int, a *liked) { a.About = []string{"club", "firm"} }))
	byAffinity := must(ranking.Parse("m", []byte(`features: [{name: near, expr: affinity, weight: 1}]`)))
	for _, order := range []query.Order{query.Newest, query.Best} {
		for _, nearest := range []string{"ann", "club", "firm"} {
			request := requestForAnn(order, 3)
			request.Entities = entity.NewSet("ann", "club", "firm")
			request.Model = byAffinity
			request.Explain = true
			request.Affinity = map[string]float64{"ann": -3, "club": -3, "firm": -3}
			request.Affinity[nearest] = -1
			hits := must(Run(t.Context(), ix, request)).Hits
			if got := idsOf(hits); !slices.Equal(got, []string{"4", "3", "2"}) {
				t.Fatalf("order %d: got %v", order, got)
			}
			for _, hit := range hits {
				if hit.Sum != -1 || hit.Values[0] != -1 {
					t.Errorf("order %d, nearest to %s: got the sum %v of %v", order, nearest, hit.Sum, hit.Values)
				}
			}
		}
	}
}
