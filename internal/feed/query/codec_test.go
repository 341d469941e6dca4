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
	relations := Relations{Follows: entity.NewSet("c"), Hidden: entity.NewSet("d")}
	r := &Request{
		Entities:  entity.NewSet("a", "b"),
		Verbs:     []string{"post"},
		Since:     -1,
		Before:    entry.Position{Time: 2, Key: "k"},
		Order:     Best,
		Limit:     3,
		Viewer:    Viewer{ID: "v", Country: "DE", Data: `{"n":1}`, Relations: relations, SeesAll: true},
		MaxBytes:  7,
		TimeLimit: 8,
		Now:       4,
		Affinity:  map[string]float64{"a": 0.5},
		Explain:   true,
		Seen:      Seen{5, 6},
		Avoid:     []uint64{1 << 63},
		Objects:   []string{"o"},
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
	if err != nil {
		t.Fatal(err)
	}
	err = got.SetOptions(want.Options())
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	encoded := entry.NewEntry(&schemas.Activity{Actor: "a", ID: "1"})
	hit := Hit{Position: encoded.Position(), Entry: encoded, Sum: 1.5, Values: []float64{2}, Keys: []uint64{3}}
	result := Result{
		Hits:      []Hit{hit},
		StoppedAt: &want.Before,
		Cut:       true,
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

// Nodes of other releases read and write these bytes, so a change that both ends here agree on is still wrong.
func TestTheBytesBetweenNodesNeverChange(t *testing.T) {
	request := fullRequest(t)
	request.Model = nil
	const wantRequest = "\x08true" + "\x00" + "\x14\x05\x00\x00\x00\x00\x06\x00\x00\x00\x00" + // Filter, model, seen.
		"\x02v" + "\x04DE" + "\x0e" + `{"n":1}` + "\x02\x02c\x00" + "\x02\x02d\x00" + // The viewer.
		"\x02\x02a\x00" + "\x04\x02k" + // Entities, before.
		"\x01\x08\x02\x06" + "\x01" + // Since, now, order, limit, explain.
		"\x02\x08post\x00" + "\x02\x02o\x00" + // Verbs, objects.
		"\x02\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x00" + // Avoid.
		"\x02\x02a\x00\x00\x00\x00\x00\x00\xe0\x3f\x00" // Affinity.
	request.Entities = entity.NewSet("a")
	if got := string(request.Append(nil)); got != wantRequest {
		t.Errorf("the request is %q", got)
	}
	if got := request.Options(); got != "bytes=7&patience=8&all=true" {
		t.Errorf("the options are %q", got)
	}

	result := Result{
		StoppedAt: &request.Before,
		Hits:      []Hit{{Entry: "e", Sum: 2, Values: []float64{0.5}, Keys: []uint64{3}}},
		Cut:       true,
		Report:    Report{Filter: expr.Outcome{Cause: "why", TooCostly: true}, Model: []expr.Outcome{{Worked: true}}},
	}
	const wantResult = "\x01\x04\x02k" + // The stop.
		"\x02\x02e" + "\x00\x00\x00\x00\x00\x00\x00\x40" + // One hit, with its entry and its sum.
		"\x02\x00\x00\x00\x00\x00\x00\xe0\x3f\x00" + "\x02\x06\x00" + "\x00" + // Its values and keys.
		"\x01\x00" + "\x00\x06why\x01" + "\x02\x01\x00\x00\x00" // The report.
	if got := string(result.AppendReport(result.Append(nil))); got != wantResult {
		t.Errorf("the result is %q", got)
	}
}

func FuzzDecodeRequest(f *testing.F) {
	f.Add(fullRequest(f).Append(nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := DecodeRequest(string(data))
		if err != nil {
			return
		}
		if _, err := DecodeRequest(string(r.Append(nil))); err != nil {
			t.Errorf("%+v does not come back: %v", r, err)
		}
	})
}
