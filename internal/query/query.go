// Package query is the contract between a broker and the index nodes.
package query

import (
	"context"
	"errors"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/expr"
	"github.com/tideline-feed/tideline/internal/model"
	"github.com/tideline-feed/tideline/internal/record"
)

// An Index answers for the partitions that it holds.
type Index interface {
	// Relations returns whom a viewer follows, and who is hidden from them.
	Relations(ctx context.Context, viewer entity.Ref) (Relations, error)
	// Search returns the first activities that a request asks for.
	Search(ctx context.Context, request *Request) (Result, error)
}

// ErrUnavailable reports that no index can answer yet. It is worth asking again.
var ErrUnavailable = errors.New("the index is still catching up with Kafka")

// ErrNoAnswer reports that no replica of a partition answered in time.
var ErrNoAnswer = errors.New("no index node answered")

// Relations are shared with the index's cache, and must not be changed.
type Relations struct {
	Follows entity.Set
	// Hidden are those whom the viewer mutes or blocks, and those who block the viewer.
	Hidden entity.Set
}

// An Order says which activities a request wants first.
type Order uint8

const (
	// Newest is the order of time.
	Newest Order = iota
	// Best is the order of the model's scores, among its candidates.
	Best
	// Sharers are, among the model's candidates, the newest activities on each
	// of some objects, with one for each actor. The limit is for each object.
	Sharers
	orders
)

// A Request asks for activities from some entities' timelines.
type Request struct {
	Entities entity.Set
	// Verbs, if there are any, are the only timelines to read.
	Verbs []string
	// The activities lie from Since, in Unix nanoseconds, up to but without Before.
	Since  int64
	Before record.Position
	Order  Order
	Limit  int
	Viewer Viewer
	Filter *expr.Program // Nil lets all through.

	// Now is the time from which ages count.
	Now      int64
	Affinity map[string]float64
	Model    *model.Model // Nil gives no scores.
	Explain  bool
	// Seen are left out, and so are activities with a key that is in Avoid.
	Seen    Seen
	Avoid   []uint64
	Objects []string
}

// Scope returns what the request's expressions share.
func (r *Request) Scope() expr.Scope { return expr.Scope{Viewer: r.Viewer.JSON(), Now: r.Now} }

// A Result is an index's answer, in the request's order, with no two hits of one group.
type Result struct {
	Hits []Hit
	// Horizon is set if a search for the newest ran out of its budget. It read
	// down to and including that position, and there may be more beyond.
	Horizon *record.Position
	// Missing are the partitions for which no node answered.
	Missing entity.PartitionSet
}

// A Hit is an activity that a request asks for.
type Hit struct {
	record.Position
	Entry record.Entry
	// Sum is the score before [model.Model.Score].
	Sum float64
	// Values are those of the model's features, if they were asked for. Keys are those of its diversity rules.
	Values []float64
	Keys   []uint64
}
