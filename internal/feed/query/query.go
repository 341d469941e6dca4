// Package query is the contract between a broker and the index nodes: what a search asks, what it answers, how the
// answers of several nodes become one, and how all that travels.
//
// It always holds that the merged results of any nodes are what one node with all their partitions would answer for
// the same candidates, or a start of that which says where it ends. Requests and results are plain values with no lock.
package query

import (
	"context"
	"errors"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/internal/feed/ranking"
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

// ErrTooSlow reports a search that was given up, long after its time limit.
var ErrTooSlow = errors.New("the search took too long; ask again, or use a cheaper filter or model")

// MaxPageBytes is the most that the activities of one page may have.
const MaxPageBytes = 4 << 20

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
)

// orderCount is how many orders there are. Their numbers travel between nodes.
const orderCount = int(Sharers) + 1

// A Request asks for activities from some entities' timelines.
type Request struct {
	Entities entity.Set
	// Verbs, if there are any, are the only timelines to read.
	Verbs []string
	// The activities lie from Since, in Unix nanoseconds, up to but without Before.
	Since  int64
	Before entry.Position
	Order  Order
	Limit  int
	Viewer Viewer
	Filter *expr.Program // Nil lets all through.
	// MaxBytes, unless it is zero, is the limit on the hits' [Hit.Bytes]. The first hit comes whatever its size.
	MaxBytes int
	// After this time an index answers with what it has. Zero leaves the limit to the index.
	TimeLimit time.Duration

	// Now is the time from which ages count.
	Now int64
	// Affinity is how close the viewer is to each entity.
	Affinity map[string]float64
	Model    *ranking.Model // Nil gives no scores.
	// Explain asks for each hit's Values.
	Explain bool
	// Seen are left out, and so are activities with a diversity key that is in Avoid.
	Seen  Seen
	Avoid []uint64
	// Objects are those whose [Sharers] are wanted.
	Objects []string
}

// Scope returns what the request's expressions share.
func (r *Request) Scope() expr.Scope { return expr.Scope{Viewer: r.Viewer.JSON(), Now: r.Now} }

// A Result is an index's answer, in the request's order, with no two hits of one group.
type Result struct {
	Hits []Hit
	// StoppedAt is set if a search for the newest ran out of steps, time or bytes. It read down to and including
	// that position, and there may be more beyond. It tells nothing of an activity that the viewer may not see.
	StoppedAt *entry.Position
	// Cut is set if a search for the best ran out of bytes, so that more hits follow its last.
	Cut bool
	// Missing are the partitions for which no node answered.
	Missing entity.PartitionSet
	Report
}

// A Hit is an activity that a request asks for.
type Hit struct {
	entry.Position
	Entry entry.Entry
	// Sum is the score before [ranking.Model.Score].
	Sum float64
	// Values are those of the model's features, if they were asked for. Keys are those of its diversity rules.
	Values []float64
	Keys   []uint64
}

// Bytes returns about how much of a page the hit takes.
func (h *Hit) Bytes() int {
	const explanationBytes = 160 // A feature's name and four numbers, as JSON.
	return len(h.Entry) + len(h.Values)*explanationBytes
}
