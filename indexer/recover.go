package indexer

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/feed/entity"
)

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
func (n *Node) recoverDiverged(ctx context.Context, values url.Values) (any, error) {
	h := n.holding()
	done := repair{Partitions: h.diverged}
	if values.Has("partitions") {
		named, err := partitionsParameter(values)
		if err != nil {
			return nil, err
		}
		done.Partitions = named.Within(h.caughtUp.With(h.diverged))
	}
	if err := n.mayReload(); err != nil {
		return nil, err
	}
	diverged := done.Partitions.Within(h.diverged)
	n.appliers.await(diverged)
	log := &logWriter{cluster: n.config.Kafka, topic: n.topic}
	defer log.close()
	for p := range done.Partitions.All() {
		written, err := n.writeBack(ctx, log, p)
		if err != nil {
			return nil, api.NewProblem(http.StatusBadGateway,
				"the index is as it was, and this can be run again: %v", err)
		}
		done.Records += written
	}
	n.config.Log.Info("wrote the index back to Kafka", "partitions", done.Partitions, "records", done.Records)
	return done, n.orderReload(ctx, reloadOrder{partitions: diverged, halted: true})
}

// writeBackBytes is how much is written to Kafka at once.
const writeBackBytes = 4 << 20

func (n *Node) writeBack(ctx context.Context, log *logWriter, p int32) (written int64, _ error) {
	var records []*kgo.Record
	var size int
	err := n.index.Republish(p, func(partition int32, key, value []byte) error {
		records = append(records, &kgo.Record{Partition: partition, Key: key, Value: value})
		written++
		size += len(key) + len(value)
		if size < writeBackBytes {
			return nil
		}
		batch := records
		records = nil
		size = 0
		return log.write(ctx, batch)
	})
	if err != nil {
		return 0, err
	}
	return written, log.write(ctx, records)
}

// discardHalted gives up the partitions that have diverged or are damaged, and loads them again.
func (n *Node) discardHalted(ctx context.Context, _ url.Values) (any, error) {
	damaged, _ := n.haltedBy(troubleDamaged)
	done := repair{Partitions: n.holding().diverged.With(damaged)}
	return done, n.orderReload(ctx, reloadOrder{partitions: done.Partitions, halted: true})
}

func (n *Node) restoreAgain(ctx context.Context, values url.Values) (any, error) {
	partitions, err := partitionsParameter(values)
	if err != nil {
		return nil, err
	}
	if _, err := n.findBackups(ctx, values.Get("id")); err != nil {
		return nil, err
	}
	return admin.Done, n.orderReload(ctx, reloadOrder{partitions: partitions, backup: values.Get("id")})
}

// mayReload keeps the node from dropping what it serves and could not load again.
func (n *Node) mayReload() error {
	if n.cannotWrite() {
		return api.NewProblem(http.StatusConflict,
			"this node could not load the partitions again, since %s; mend that first", n.stalled())
	}
	return nil
}

func (n *Node) orderReload(ctx context.Context, order reloadOrder) error {
	if err := n.mayReload(); err != nil {
		return err
	}
	done := make(chan error, 1)
	order.done = done
	select {
	case n.reloads <- order:
	case <-ctx.Done():
		return ctx.Err()
	}
	err := <-done
	if errors.Is(err, errLastCopy) {
		return api.NewProblem(http.StatusConflict, "%v; see tideline admin recover, and tideline admin discard", err)
	}
	return err
}
