package indexer

import (
	"context"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/indexer/internal/search"
	"github.com/tideline-feed/tideline/internal/api/viewertrace"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// queries answers brokers, and writers that wait. Any number of goroutines may use it.
type queries struct {
	index      *index.Index
	partitions *partitionTable
	progress   *progress
	limit      *query.Limit
	// retention is zero if activities stay for ever.
	retention time.Duration
	now       func() time.Time
}

func (q *queries) relations(ctx context.Context, viewer entity.Ref) (query.Relations, error) {
	var relations query.Relations
	err := q.partitions.read(only(viewer.Partition), func() (err error) {
		relations, err = q.index.Relations(viewer)
		return err
	})
	if _, traced := viewertrace.Of(ctx); traced {
		viewertrace.Note(ctx, "the viewer follows %d entities, and %d are hidden (error: %v)",
			len(relations.Follows), len(relations.Hidden), err)
	}
	return relations, err
}

func (q *queries) search(ctx context.Context, request *query.Request) (result query.Result, _ error) {
	if err := q.limit.Enter(); err != nil {
		return result, err
	}
	defer q.limit.Leave()
	if q.retention > 0 { // What is past its age may still be waiting for the next expiry.
		clamped := *request
		clamped.Since = max(request.Since, retentionCutoff(q.now(), q.retention))
		request = &clamped
	}
	if _, traced := viewertrace.Of(ctx); traced {
		started := time.Now()
		defer func() {
			viewertrace.Note(ctx, "searched %d entities and found %d activities in %v",
				len(request.Entities), len(result.Hits), time.Since(started))
		}()
	}
	err := q.partitions.read(request.Entities.Partitions(), func() (err error) {
		result, err = search.Run(ctx, q.index, request)
		return err
	})
	return result, err
}

// await is a replica's part in read-your-writes, which package handover explains.
//
// It fails if it would wait for a partition that the node has given away, which will never get any further here.
func (q *queries) await(ctx context.Context, ends kafka.Offsets) error {
	var givenAway bool
	err := q.progress.changed.Await(ctx, func() bool {
		for partition, end := range ends {
			if !q.settled(partition, end) {
				givenAway = q.partitions.state().Foreign(partition)
				return givenAway
			}
		}
		return true
	})
	if givenAway {
		return query.ErrUnavailable
	}
	return err
}

// settled reports whether a partition is applied up to an offset, and the follow-ups of those changes are settled.
// It reads the position first, since an outbox says nothing of changes that have yet to be applied.
func (q *queries) settled(partition int32, end int64) bool {
	return q.progress.of(partition).position.Load() >= end && !q.index.Owes(partition, end)
}
