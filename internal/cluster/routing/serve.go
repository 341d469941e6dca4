package routing

import (
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
)

// Serve adds the routes by which other nodes call a replica.
func Serve(mux *api.Mux, replica Replica, journal *viewertrace.Journal) {
	s := server{replica: replica, journal: journal}
	mux.Handle("POST "+relationsPath, s.handler(s.relations))
	mux.Handle("POST "+searchPath, s.handler(s.search))
	mux.Handle("POST "+awaitPath, s.handler(s.await))
}

// A server answers the calls that a [remote] makes.
type server struct {
	replica Replica
	journal *viewertrace.Journal
}

// An answerFunc takes a call's encoded argument and its query string, and returns the encoded answer.
type answerFunc func(ctx context.Context, argument, options string) ([]byte, error)

func (s server) handler(answer answerFunc) api.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := api.ReadBody(w, r)
		if err != nil {
			return err
		}
		in := avrobin.NewReader(string(body))
		var trace viewertrace.Trace
		trace.ID = in.Text()
		trace.Viewer = in.Text()
		ctx := r.Context()
		if trace.ID != "" {
			ctx = s.journal.Continue(ctx, trace)
		}

		out, err := answer(ctx, in.Rest(), r.URL.RawQuery)
		if err != nil {
			return withStatus(err)
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(out)))
		_, _ = w.Write(out) // If the caller has gone, it has its answer from another replica.
		return nil
	}
}

// withStatus gives an error the status by which the caller tells it.
func withStatus(err error) error {
	if status, known := statusOf[err]; known {
		return api.NewProblem(status, "%v", err)
	}
	if errors.Is(err, avrobin.ErrMalformed) {
		return api.NewProblem(http.StatusBadRequest, "%v", err)
	}
	return err
}

func (s server) relations(ctx context.Context, viewer, _ string) ([]byte, error) {
	relations, err := s.replica.Relations(ctx, entity.Named(viewer))
	if err != nil {
		return nil, err
	}
	return relations.Append(nil), nil
}

func (s server) search(ctx context.Context, encoded, options string) ([]byte, error) {
	request, err := query.DecodeRequest(encoded)
	if err != nil {
		return nil, err
	}
	if err := request.SetOptions(options); err != nil {
		return nil, err
	}
	result, err := s.replica.Search(ctx, request)
	if err != nil {
		return nil, err
	}

	size := 2 << 10
	for i := range result.Hits {
		size += result.Hits[i].Bytes() + 32
	}
	answer := result.Append(make([]byte, 0, size))
	// A broker of the first release sends no options, and could not read a report.
	if options != "" {
		answer = result.AppendReport(answer)
	}
	return answer, nil
}

func (s server) await(ctx context.Context, encoded, _ string) ([]byte, error) {
	ends, err := decodeOffsets(encoded)
	if err != nil {
		return nil, err
	}
	return nil, s.replica.Await(ctx, ends)
}
