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

// A witness is a replica that hands on the requests that reach it.
type witness struct {
	Replica
	requests chan *query.Request
}

func (w witness) Search(_ context.Context, r *query.Request) (query.Result, error) {
	w.requests <- r
	return query.Result{Report: query.Report{Hurried: true}}, nil
}

func TestOptionsAndReportsPassOnlyBetweenNodesThatKnowThem(t *testing.T) {
	replica := witness{requests: make(chan *query.Request, 1)}
	unprotected := func(_ string, handler api.Handler) api.Handler { return handler }
	mux := api.NewMux(api.Sites{}, unprotected, slog.New(slog.DiscardHandler), prometheus.NewRegistry())
	Serve(mux, replica, nil)
	request := &query.Request{Limit: 1, MaxBytes: 1000, Patience: time.Second, Viewer: query.Viewer{SeesAll: true}}
	search := func(handler http.HandlerFunc) (*query.Request, query.Result) {
		server := httptest.NewServer(handler)
		defer server.Close()
		result, err := remote{server.Client(), server.URL}.Search(t.Context(), request)
		if err != nil {
			t.Fatal(err)
		}
		return <-replica.requests, result
	}

	got, result := search(mux.ServeHTTP)
	if got.MaxBytes != 1000 || got.Patience != time.Second || !got.Viewer.SeesAll || !result.Hurried || result.Incomplete {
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
		{4 << 20, 512, 4 << 20},
		{4 << 20, 64, 1 << 20},
		{4 << 20, 1, 256 << 10},
		{1000, 1, 1000},
		{0, 64, 0},
	} {
		if got := shareOfBytes(c.bytes, c.partitions, 512); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
