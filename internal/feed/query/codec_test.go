package query

import (
	"reflect"
	"testing"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
	"github.com/tideline-feed/tideline/schemas"
)

func fullRequest(t testing.TB) *Request {
	relevance, err := ranking.Relevance()
	if err != nil {
		t.Fatal(err)
	}
	r := &Request{
		Entities: entity.NewSet("a", "b"),
		Verbs:    []string{"post"},
		Since:    -1,
		Before:   entry.Position{Time: 2, Key: "k"},
		Order:    Best,
		Limit:    3,
		Viewer:   Viewer{"v", "DE", `{"n":1}`, Relations{entity.NewSet("c"), entity.NewSet("d")}, true},
		MaxBytes: 7,
		Patience: 8,
		Now:      4,
		Affinity: map[string]float64{"a": 0.5},
		Explain:  true,
		Seen:     Seen{5, 6},
		Avoid:    []uint64{1 << 63},
		Objects:  []string{"o"},
	}
	r.Model, _ = ranking.Cached(relevance.Document())
	r.Filter, _ = expr.CachedFilter("true")
	for field, value := range reflect.ValueOf(*r).Fields() {
		if value.IsZero() {
			t.Fatalf("set %s here, and in the encoding", field.Name)
		}
	}
	return r
}

func TestRequestsAndResultsSurviveTheWire(t *testing.T) {
	want := fullRequest(t)
	got, err := DecodeRequest(string(want.Append(nil)))
	if err != nil || got.SetOptions(want.Options()) != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	entry := entry.NewEntry(&schemas.Activity{Actor: "a", ID: "1"})
	result := Result{
		Hits:    []Hit{{entry.Position(), entry, 1.5, []float64{2}, []uint64{3}}},
		StoppedAt: &want.Before,
		Cut:     true,
		Report: Report{
			Filter:  expr.Outcome{Cause: "why"},
			Model:   []expr.Outcome{{Worked: true, TooCostly: true}},
			Hurried: true,
		},
	}
	reported := result.AppendReport(result.Append(nil))
	if got, err := DecodeResult(string(reported)); err != nil || !reflect.DeepEqual(got, result) {
		t.Errorf("got %+v, %v", got, err)
	}
	unreported := Result{Hits: result.Hits, StoppedAt: result.StoppedAt, Report: Report{Incomplete: true}}
	if got, err := DecodeResult(string(result.Append(nil))); err != nil || !reflect.DeepEqual(got, unreported) {
		t.Errorf("from a node of the first release: got %+v, %v", got, err)
	}
}

func FuzzDecodeRequest(f *testing.F) {
	f.Add(fullRequest(f).Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := DecodeRequest(string(data)); err == nil {
			if _, err := DecodeRequest(string(r.Append(nil))); err != nil {
				t.Errorf("%+v does not come back: %v", r, err)
			}
		}
	})
}
