package indexer

import (
	"context"

	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// The causes of the troubles that an index node raises. docs/operations.md says what an operator does about each.
const (
	troubleDiverged        = "index_diverged"
	troubleDamaged         = "index_damaged"
	troubleTooNew          = "index_too_old" // The record is too new, so the node is too old.
	troubleStore           = "index_store"
	troubleDiskFull        = "disk_full"
	troubleLog             = "index_log"
	troubleFetch           = "index_fetch"
	troubleBackup          = "backup"
	troubleCompaction      = "index_compaction"
	troubleOutbox          = "outbox"
	troubleRetention       = "retention"
	troubleQuietPartitions = "quiet_partitions"
	troubleMigration       = "migration"
)

// retryReportingErrors calls attempt until it succeeds or the context ends, and shows its last error as a trouble
// meanwhile. It fails only if the context ends, so a caller that looks at the context may drop the error.
//
// Unlike the retries of a [kafka.Cluster], it adds no advice about Kafka, and doesn't report an attempt for being slow.
// The work here can fail in the store too, and a migration may rightly take minutes.
func retryReportingErrors(ctx context.Context, troubles *trouble.Board, cause string, attempt func() error) error {
	err := kafka.Retry(ctx, func() error {
		err := attempt()
		if err != nil && ctx.Err() == nil {
			troubles.Raise(cause, err)
		}
		return err
	})
	if err != nil {
		return err
	}
	troubles.Clear(cause)
	return nil
}
