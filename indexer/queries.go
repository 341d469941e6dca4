package indexer

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/search"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Ready returns nil while the node serves all the partitions that it has been assigned.
func (n *Node) Ready() error {
	if h := n.holding(); !h.placed || !h.assigned.Without(h.announced()).Empty() {
		return query.ErrUnavailable
	}
	return nil
}

// reading calls read if the node can answer for some partitions. It looks again
// afterwards, since one that was dropped meanwhile would have seemed empty.
func (n *Node) reading(partitions entity.PartitionSet, read func() error) error {
	if !n.holding().answers(partitions) {
		return query.ErrUnavailable
	}
	if err := read(); err != nil || n.holding().answers(partitions) {
		return err
	}
	return query.ErrUnavailable
}

// Relations implements [query.Index].
func (n *Node) Relations(ctx context.Context, viewer entity.Ref) (relations query.Relations, _ error) {
	err := n.reading(entity.Set{viewer}.Partitions(), func() (err error) {
		relations, err = n.index.Relations(viewer)
		return err
	})
	if _, traced := viewertrace.Of(ctx); traced {
		viewertrace.Note(ctx, "the viewer follows %d entities, and %d are hidden (error: %v)", len(relations.Follows), len(relations.Hidden), err)
	}
	return relations, err
}

// Search implements [query.Index].
func (n *Node) Search(ctx context.Context, request *query.Request) (result query.Result, _ error) {
	if err := n.limit.Enter(); err != nil {
		return result, err
	}
	defer n.limit.Leave()
	if n.config.Retention > 0 { // What is past its age may still be waiting for the next sweep.
		clamped := *request
		clamped.Since = max(request.Since, n.cutoff())
		request = &clamped
	}
	if _, traced := viewertrace.Of(ctx); traced {
		defer func(start time.Time) {
			viewertrace.Note(ctx, "searched %d entities and found %d activities in %v", len(request.Entities), len(result.Hits), time.Since(start))
		}(time.Now())
	}
	err := n.reading(request.Entities.Partitions(), func() (err error) {
		result, err = search.Run(ctx, n.index, request)
		return err
	})
	return result, err
}

func (n *Node) cutoff() int64 { return n.config.Now().Add(-n.config.Retention).UnixNano() }

// Await returns once the node has applied the timelines topic up to the given
// offsets, and the records that those changes call for are in Kafka.
func (n *Node) Await(ctx context.Context, ends kafka.Offsets) error {
	return n.progress.Await(ctx, func() bool {
		for p, end := range ends {
			if n.progress.partitions[p].position.Load() < end || n.index.Owes(p, end) {
				return false
			}
		}
		return true
	})
}
