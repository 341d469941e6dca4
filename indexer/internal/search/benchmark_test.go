package search

import (
	"fmt"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/schemas"
)

// BenchmarkSearch reads pages of 20 from 200 entities, which have 100 activities each.
func BenchmarkSearch(b *testing.B) {
	var names []string
	for i := range 200 {
		names = append(names, fmt.Sprint("member:", i))
	}
	var all []liked
	for i := range 100 * len(names) {
		all = append(all, liked{likes: float64(i * 7919 % 101), Activity: schemas.Activity{
			ID:    fmt.Sprint(i),
			Actor: names[i%len(names)],
			Verb:  "post",
			Time:  time.Unix(int64(i), 0),
			Attrs: fmt.Appendf(nil, `{"n":%d,"tags":["go","kafka"],"text":"The %[1]dth post of many"}`, i%100),
		}})
	}
	ix := newIndex(b, 4<<10, all)
	run := func(name string, change func(*query.Request)) {
		r := &query.Request{Entities: entity.NewSet(names...), Before: entry.End, Limit: 21, Now: 20_000e9}
		change(r)
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if result := must(Run(b.Context(), ix, r)); len(result.Hits) != r.Limit {
					b.Fatalf("got %d hits", len(result.Hits))
				}
			}
		})
	}
	run("newest", func(*query.Request) {})
	run("newest with scores", func(r *query.Request) { r.Model = must(ranking.Relevance()) })
	run("ranked", func(r *query.Request) {
		r.Order = query.Best
		r.Model = must(ranking.Relevance())
	})
	for _, filter := range []struct{ name, source string }{
		{"compiled filter", `attrs.n * 2 == 14 && attrs.tags.exists(tag, tag == "kafka")`},
		{"pattern", `attrs.text.matches("(?i) 7th\\b")`},
		{"cel-go filter", `attrs.?n.orValue(0) == 7 && attrs.text.upperAscii().contains("POST")`},
	} {
		run(filter.name, func(r *query.Request) { r.Filter = must(expr.Filter(filter.source)) })
	}
}
