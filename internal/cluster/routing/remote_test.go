package routing

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// A recorder is a replica that hands on the requests that reach it.
type recorder struct {
	Replica
	requests chan *query.Request
}

func (rec recorder) Search(_ context.Context, r *query.Request) (query.Result, error) {
	rec.requests <- r
	return query.Result{Report: query.Report{Hurried: true}}, nil
}

func TestOptionsAndReportsPassOnlyBetweenNodesThatKnowThem(t *testing.T) {
	replica := recorder{requests: make(chan *query.Request, 1)}
	unprotected := func(_ string, handler api.Handler) api.Handler { return handler }
	mux := api.NewMux(api.Sites{}, unprotected, slog.New(slog.DiscardHandler), prometheus.NewRegistry())
	Serve(mux, replica, nil)
	request := &query.Request{Limit: 1, MaxBytes: 1000, TimeLimit: time.Second, Viewer: query.Viewer{SeesAll: true}}
	search := func(handler http.HandlerFunc) (*query.Request, query.Result) {
		server := httptest.NewServer(handler)
		defer server.Close()
		result, err := remote{client: server.Client(), url: server.URL}.Search(t.Context(), request)
		if err != nil {
			t.Fatal(err)
		}
		return <-replica.requests, result
	}

	got, result := search(mux.ServeHTTP)
	hasOptions := got.MaxBytes == 1000 && got.TimeLimit == time.Second && got.Viewer.SeesAll
	if !hasOptions || !result.Hurried || result.Incomplete {
		t.Errorf("got %+v and %+v", got, result)
	}

	// A broker of the first release sends no options, and an index node of it reads none.
	got, result = search(func(w http.ResponseWriter, r *http.Request) {
		r.URL.RawQuery = ""
		mux.ServeHTTP(w, r)
	})
	if got.MaxBytes != query.MaxPageBytes || got.Viewer.SeesAll || result.Hurried || !result.Incomplete {
		t.Errorf("without options: got %+v and %+v", got, result)
	}
}

func TestTheAnswersOfManyNodesAddUpToAFewPages(t *testing.T) {
	for _, c := range []struct{ bytes, partitions, want int }{
		{bytes: 4 << 20, partitions: 512, want: 4 << 20},
		{bytes: 4 << 20, partitions: 64, want: 1 << 20},
		{bytes: 4 << 20, partitions: 1, want: 256 << 10},
		{bytes: 1000, partitions: 1, want: 1000},
		{bytes: 0, partitions: 64, want: 0},
	} {
		if got := shareOfBytes(c.bytes, c.partitions, 512); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
