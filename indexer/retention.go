package indexer

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/health/trouble"
)

// An expirer writes, now and then, the markers by which all replicas remove what is older than the retention.
//
// To remove old activities from the store directly is tempting, but each replica would then go by its own clock, and an
// index would no longer depend on the log alone. Its writer belongs to the goroutine of [expirer.run].
type expirer struct {
	// retention is zero if activities stay for ever.
	retention  time.Duration
	index      *index.Index
	writer     *topicWriter
	partitions *partitionTable
	troubles   *trouble.Board
	now        func() time.Time
}

// retentionCutoff returns the time, in Unix nanoseconds, before which activities have expired.
func retentionCutoff(now time.Time, retention time.Duration) int64 {
	return now.Add(-retention).UnixNano()
}

func (e *expirer) run(ctx context.Context) {
	if e.retention <= 0 {
		return
	}
	defer e.writer.close()
	interval := min(max(e.retention/10, time.Second), time.Hour)
	var due time.Time
	for e.partitions.awaitReady(ctx, due) == nil {
		due = e.now().Add(interval)
		_ = retryReportingErrors(ctx, e.troubles, troubleRetention, func() error {
			if err := e.writeMarkers(ctx); err != nil {
				return fmt.Errorf("old activities are hidden but not removed: %w", err)
			}
			return nil
		})
	}
}

// writeMarkers writes one to each following partition that has something to remove.
func (e *expirer) writeMarkers(ctx context.Context) error {
	var markers []*kgo.Record
	cutoff := retentionCutoff(e.now(), e.retention)
	for partition := range e.partitions.state().Following.All() {
		due, err := e.index.HoldsOlder(partition, cutoff)
		if err != nil {
			return err
		}
		if due {
			markers = append(markers, marker(partition, change.Expired, cutoff))
		}
	}
	return e.writer.write(ctx, markers)
}
