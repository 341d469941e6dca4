package indexer

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// writeBackBytes is how much is written to Kafka at once.
const writeBackBytes = 4 << 20

// A repairer carries out the operations that end with partitions being loaded again. It has no state of its own, and
// leaves the dropping and loading to the reconciler.
type repairer struct {
	index      *index.Index
	topic      *timelinesTopic
	partitions *partitionTable
	halts      *halts
	health     *storeHealth
	pool       *applyPool
	reconciler *reconciler
	log        *slog.Logger
}

// A repair is the answer of the operations recover and discard.
type repair struct {
	Partitions entity.PartitionSet `json:"partitions"`
	Records    int64               `json:"records"`
}

// recoverDiverged writes the partitions that have diverged back to Kafka, and then loads them again.
//
// An index depends only on the set of changes that it has seen. So every replica, whatever it has read, ends up with
// both what Kafka had lost and what has been written since, and a recovery that is cut short can be run again.
//
// To export and import is tempting, but an import gives each record a new version. It would undo the edits that were
// made since the loss, and it would bring back a follow whose end was lost.
//
// An operator can name partitions to write back though they have not diverged. A node can't see that Kafka has lost
// the start or the middle of a log, since that looks like compaction.
func (r *repairer) recoverDiverged(ctx context.Context, values url.Values) (any, error) {
	state := r.partitions.state()
	done := repair{Partitions: state.Diverged}
	if values.Has("partitions") {
		named, err := partitionsParameter(values)
		if err != nil {
			return nil, err
		}
		done.Partitions = named.Within(state.CaughtUp.With(state.Diverged))
	}
	if err := r.checkCanReload(); err != nil {
		return nil, err
	}

	diverged := done.Partitions.Within(state.Diverged)
	r.pool.awaitIdle(diverged)
	writer := r.topic.newWriter()
	defer writer.close()
	for partition := range done.Partitions.All() {
		written, err := r.writeBack(ctx, writer, partition)
		if err != nil {
			return nil, api.NewProblem(http.StatusBadGateway,
				"the index is as it was, and this can be run again: %v", err)
		}
		done.Records += written
	}
	r.log.Info("wrote the index back to Kafka", "partitions", done.Partitions, "records", done.Records)
	return done, r.reload(ctx, reloadOrder{partitions: diverged, onlyHalted: true})
}

// writeBack writes the records that make up one partition of the index, and returns their number.
func (r *repairer) writeBack(ctx context.Context, writer *topicWriter, partition int32) (written int64, _ error) {
	var batch []*kgo.Record
	var batchBytes int
	err := r.index.Republish(partition, func(destination int32, key, value []byte) error {
		batch = append(batch, &kgo.Record{Partition: destination, Key: key, Value: value})
		batchBytes += len(key) + len(value)
		written++
		if batchBytes < writeBackBytes {
			return nil
		}
		full := batch
		batch = nil
		batchBytes = 0
		return writer.write(ctx, full)
	})
	if err != nil {
		return 0, err
	}
	return written, writer.write(ctx, batch)
}

// discardHalted gives up the partitions that have diverged or are damaged, and loads them again.
func (r *repairer) discardHalted(ctx context.Context, _ url.Values) (any, error) {
	damaged, _ := r.halts.withCause(troubleDamaged)
	done := repair{Partitions: r.partitions.state().Diverged.With(damaged)}
	return done, r.reload(ctx, reloadOrder{partitions: done.Partitions, onlyHalted: true})
}

// checkCanReload keeps the node from dropping what it serves and could not load again.
func (r *repairer) checkCanReload() error {
	if r.health.cannotWrite() {
		return api.NewProblem(http.StatusConflict,
			"this node could not load the partitions again, since %s; mend that first", r.health.stallReason())
	}
	return nil
}

func (r *repairer) reload(ctx context.Context, order reloadOrder) error {
	if err := r.checkCanReload(); err != nil {
		return err
	}
	err := r.reconciler.requestReload(ctx, order)
	if errors.Is(err, errLastCopy) {
		return api.NewProblem(http.StatusConflict, "%v; see tideline admin recover, and tideline admin discard", err)
	}
	return err
}
