package routing

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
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
	// Await returns once the node has applied the timelines topic up to the given offsets, and the records that
	// those changes call for are in Kafka.
	Await(context.Context, kafka.Offsets) error
}

// A call between nodes is a POST. Its body has the id and the viewer of its trace, both empty without one, and then its
// argument. The path has the version of the encoding, so that two releases can serve side by side.
const (
	relationsPath = "/internal/v1/relations"
	searchPath    = "/internal/v1/search"
	awaitPath     = "/internal/v1/await"
)

// statusOf has the errors that keep their identity from one node to another, each with the status that stands for it.
var statusOf = map[error]int{
	query.ErrUnavailable: http.StatusMisdirectedRequest,
	query.ErrOverloaded:  http.StatusServiceUnavailable,
	query.ErrTooSlow:     http.StatusGatewayTimeout,
}

// A remote is a replica in another process, which answers through [Serve].
type remote struct {
	client *http.Client
	url    string
}

func (r remote) call(ctx context.Context, path string, appendArgument func([]byte) []byte) (string, error) {
	trace, _ := viewertrace.Of(ctx)
	body := make([]byte, 0, 1<<10)
	body = avrobin.AppendString(body, trace.ID)
	body = avrobin.AppendString(body, trace.Viewer)
	body = appendArgument(body)

	var answer []byte
	err := api.Call(ctx, r.client, r.url+path, bytes.NewReader(body), func(in io.Reader) (err error) {
		answer, err = io.ReadAll(in)
		return err
	})
	if err != nil {
		return "", knownError(err)
	}
	// Nothing else refers to these bytes, so they need no copy to become a string.
	return unsafe.String(unsafe.SliceData(answer), len(answer)), nil
}

// knownError returns the error that a call's status stands for, or else the call's own.
func knownError(err error) error {
	problem, isProblem := errors.AsType[*api.Problem](err)
	if !isProblem {
		return err
	}
	for known, status := range statusOf {
		if problem.Status == status {
			return known
		}
	}
	return err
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
	_, err := r.call(ctx, awaitPath, func(b []byte) []byte { return appendOffsets(b, ends) })
	return err
}

// appendOffsets writes an Avro array of pairs of a partition and its offset.
func appendOffsets(b []byte, offsets kafka.Offsets) []byte {
	partitions := slices.Collect(maps.Keys(offsets))
	return avrobin.AppendArray(b, partitions, func(b []byte, partition int32) []byte {
		b = avrobin.AppendLong(b, int64(partition))
		return avrobin.AppendLong(b, offsets[partition])
	})
}

func decodeOffsets(encoded string) (kafka.Offsets, error) {
	offsets := make(kafka.Offsets)
	in := avrobin.NewReader(encoded)
	for left := int64(0); in.More(&left); {
		partition := int32(in.Index(entity.Partitions))
		offsets[partition] = in.Long()
	}
	return offsets, in.End()
}
