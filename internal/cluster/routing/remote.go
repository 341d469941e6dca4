package routing

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"unsafe"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Replica is an index node, in this process or in another.
type Replica interface {
	query.Index
	// Await returns once the node has applied the timelines topic up to the given
	// offsets, and the records that those changes call for are in Kafka.
	Await(context.Context, kafka.Offsets) error
}

// A call is a POST whose body starts with its trace, if any. The path has the
// version of the encoding, so that two releases can serve side by side.
const (
	relationsPath = "/internal/v1/relations"
	searchPath    = "/internal/v1/search"
	awaitPath     = "/internal/v1/await"
)

var statusOf = map[error]int{
	query.ErrUnavailable: http.StatusMisdirectedRequest,
	query.ErrOverloaded:  http.StatusServiceUnavailable,
	query.ErrTooSlow:     http.StatusGatewayTimeout,
}

// Serve adds the routes by which other nodes call a replica.
func Serve(mux *api.Mux, replica Replica, journal *viewertrace.Journal) {
	handle := func(path string, answer func(ctx context.Context, argument, options string) ([]byte, error)) {
		mux.Handle("POST "+path, func(w http.ResponseWriter, r *http.Request) error {
			body, err := api.ReadBody(w, r)
			if err != nil {
				return err
			}
			ctx := r.Context()
			in := avrobin.NewReader(string(body))
			if t := (viewertrace.Trace{ID: in.Text(), Viewer: in.Text()}); t.ID != "" {
				ctx = journal.Continue(ctx, t)
			}
			out, err := answer(ctx, in.Rest(), r.URL.RawQuery)
			if status, ok := statusOf[err]; ok {
				return api.NewProblem(status, "%v", err)
			} else if errors.Is(err, avrobin.ErrMalformed) {
				return api.NewProblem(http.StatusBadRequest, "%v", err)
			} else if err == nil {
				w.Header().Set("Content-Length", strconv.Itoa(len(out)))
				_, _ = w.Write(out) // The caller has its answer from another replica.
			}
			return err
		})
	}
	handle(relationsPath, func(ctx context.Context, viewer, _ string) ([]byte, error) {
		relations, err := replica.Relations(ctx, entity.Named(viewer))
		return relations.Append(nil), err
	})
	handle(searchPath, func(ctx context.Context, encoded, options string) ([]byte, error) {
		request, err := query.DecodeRequest(encoded)
		if err == nil {
			err = request.SetOptions(options)
		}
		if err != nil {
			return nil, err
		}
		result, err := replica.Search(ctx, request)
		if err != nil {
			return nil, err
		}
		size := 2 << 10
		for i := range result.Hits {
			size += result.Hits[i].Bytes() + 32
		}
		answer := result.Append(make([]byte, 0, size))
		if options != "" {
			answer = result.AppendReport(answer)
		}
		return answer, nil
	})
	handle(awaitPath, func(ctx context.Context, encoded, _ string) ([]byte, error) {
		ends := make(kafka.Offsets)
		in := avrobin.NewReader(encoded)
		for left := int64(0); in.More(&left); {
			p := in.Index(entity.Partitions)
			ends[int32(p)] = in.Long()
		}
		if err := in.End(); err != nil {
			return nil, err
		}
		return nil, replica.Await(ctx, ends)
	})
}

// A remote is a replica in another process.
type remote struct {
	client *http.Client
	url    string
}

func (r remote) call(ctx context.Context, path string, appendArgument func([]byte) []byte) (string, error) {
	t, _ := viewertrace.Of(ctx)
	body := appendArgument(avrobin.AppendString(avrobin.AppendString(make([]byte, 0, 1<<10), t.ID), t.Viewer))
	var answer []byte
	err := api.Call(ctx, r.client, r.url+path, bytes.NewReader(body), func(in io.Reader) (err error) {
		answer, err = io.ReadAll(in)
		return err
	})
	for known, status := range statusOf {
		if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Status == status {
			return "", known
		}
	}
	return unsafe.String(unsafe.SliceData(answer), len(answer)), err // Nothing else has the answer.
}

func (r remote) Relations(ctx context.Context, viewer entity.Ref) (query.Relations, error) {
	answer, err := r.call(ctx, relationsPath, func(b []byte) []byte { return append(b, viewer.Name...) })
	if err != nil {
		return query.Relations{}, err
	}
	return query.DecodeRelations(answer)
}

func (r remote) Search(ctx context.Context, request *query.Request) (query.Result, error) {
	answer, err := r.call(ctx, searchPath+"?"+request.Options(), request.Append)
	if err != nil {
		return query.Result{}, err
	}
	return query.DecodeResult(answer)
}

func (r remote) Await(ctx context.Context, ends kafka.Offsets) error {
	_, err := r.call(ctx, awaitPath, func(b []byte) []byte {
		return avrobin.AppendArray(b, slices.Collect(maps.Keys(ends)), func(b []byte, p int32) []byte {
			return avrobin.AppendLong(avrobin.AppendLong(b, int64(p)), ends[p])
		})
	})
	return err
}
