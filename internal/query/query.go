// Package query is the contract between a broker and the index nodes.
package query

import (
	"context"
	"errors"

	"github.com/tideline-feed/tideline/internal/entity"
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

// Relations are shared with the index's cache, and must not be changed.
type Relations struct {
	Follows entity.Set
	// Hidden are those whom the viewer mutes or blocks, and those who block the viewer.
	Hidden entity.Set
}

// A Request asks for the newest activities in some entities' timelines.
type Request struct {
	Entities entity.Set
	// Verbs, if there are any, are the only timelines to read.
	Verbs []string
	// The activities lie from Since, in Unix nanoseconds, up to but without Before.
	Since  int64
	Before record.Position
	Limit  int
	Viewer Viewer
}

// A Result is an index's answer, newest first.
type Result struct {
	Hits []Hit
	// Horizon is set if the search ran out of its budget. It read down to and
	// including that position, and there may be more beyond.
	Horizon *record.Position
}

// A Hit is an activity that a request asks for.
type Hit struct {
	record.Position
	Entry record.Entry
}
