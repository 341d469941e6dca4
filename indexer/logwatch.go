package indexer

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/tideline-feed/tideline/indexer/internal/handover"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	probeTimeout = 5 * time.Second
	// maxHoleMisses bounds the searches for a hole, in one round, that find none. Under a backlog many partitions stand
	// still only because they wait their turn.
	maxHoleMisses = 4
	// shortProbesToSuspect is how often in a row a log must end before what was read of it. Once is not enough, since a
	// broker that has been cut off can tell of an end long past.
	shortProbesToSuspect = 3
)

// A logWatch probes the ends of the log once a heartbeat, and so learns what no fetch would tell. It gives the
// hand-over its probes, keeps the lag current while nothing is fetched, steps over holes that no record follows, and
// notices if the log shrinks or the topic is replaced.
//
// Its state belongs to the goroutine of [logWatch.run].
type logWatch struct {
	topic      *timelinesTopic
	partitions *partitionTable
	progress   *progress
	halts      *halts
	troubles   *trouble.Board
	now        func() time.Time
	log        *slog.Logger

	// previous is each partition's position at the last probe.
	previous [entity.Partitions]int64
	// shortProbes counts the probes in a row that found a partition's log too short.
	shortProbes [entity.Partitions]int
}

func (w *logWatch) run(ctx context.Context) {
	ticks := time.Tick(membership.Heartbeat)
	for ctx.Err() == nil {
		w.probe(ctx)
		awaitTick(ctx, ticks)
	}
}

func (w *logWatch) probe(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	id, err := w.topic.cluster.TopicID(ctx, w.topic.name)
	if err == nil && id != *w.topic.id.Load() {
		w.topic.replaced.Store(true)
		w.progress.changed.Announce()
		return
	}

	askedAt := w.now()
	ends, err := w.topic.cluster.Ends(ctx, w.topic.name)
	if err != nil {
		w.log.Debug("could not refresh the lag", "err", err)
		return
	}
	w.examinePartitions(ctx, ends)
	// The action is left to the reconciler. The step can't be, or the node would count as behind during a long restore.
	w.partitions.step(&handover.Probe{At: askedAt, Ends: ends})
	if w.partitions.allUpToDate() {
		w.troubles.Clear(troubleFetch)
	}
	w.progress.changed.Announce()
}

// examinePartitions notes each partition's end, and looks into those that have not moved since the last probe.
// It takes them in a random order, so that each gets its turn to be searched for a hole.
func (w *logWatch) examinePartitions(ctx context.Context, ends kafka.Offsets) {
	applied := w.partitions.state().Applied()
	misses := 0
	for _, i := range rand.Perm(entity.Partitions) {
		partition := int32(i)
		current := w.progress.of(partition)
		position := current.position.Load()
		standsStill := applied.Has(partition) && position == w.previous[partition]
		w.previous[partition] = position

		w.checkLength(partition, standsStill && ends[partition] < position)
		// The end is still that of an earlier look, so the consumer has had time to get there.
		stuck := standsStill && position < current.end.Load()
		if stuck && misses < maxHoleMisses {
			skipped := w.skipHole(ctx, partition, position)
			if !skipped {
				misses++
			}
		}
		raise(&current.end, ends[partition])
	}
}

// checkLength finds a loss that no fetch would: that of the one record at which the consumer starts.
func (w *logWatch) checkLength(partition int32, tooShort bool) {
	if !tooShort {
		w.shortProbes[partition] = 0
		return
	}
	w.shortProbes[partition]++
	if w.shortProbes[partition] >= shortProbesToSuspect {
		w.halts.suspect(partition, errors.New("the log has become shorter"))
	}
}

func (w *logWatch) skipHole(ctx context.Context, partition int32, position int64) (skipped bool) {
	next := w.topic.cluster.SkipHole(ctx, w.topic.name, partition, position)
	// The position may have been set back meanwhile, by a restore.
	w.progress.of(partition).position.CompareAndSwap(position, next)
	return next != position
}
