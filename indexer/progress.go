package indexer

import (
	"sync/atomic"

	"github.com/tideline-feed/tideline/indexer/internal/history"
	"github.com/tideline-feed/tideline/indexer/internal/index"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// progress tells any goroutine how far each partition has come. It has no lock, since each value stands alone.
type progress struct {
	// changed wakes those who wait for a position. It also tells of a change in the partitions' states or in the
	// store's health, and fires after each probe of the log, so that a waiter needs only this one signal.
	changed    wakeup.Signal
	partitions [entity.Partitions]partitionProgress
}

// partitionProgress is set by the loader when it takes the partition up, and then moved on by the applier and the
// log watch.
type partitionProgress struct {
	// position is the offset before which all is applied. It can be past the last record, since the log has holes.
	position atomic.Int64
	// end is the latest known end of the log.
	end atomic.Int64
	// target is where the log ended when the node took the partition up.
	target atomic.Int64
	// bookmark is after the last record that was applied, or nil if the log has none to compare it with.
	bookmark atomic.Pointer[kafka.Bookmark]
}

func (p *progress) of(partition int32) *partitionProgress { return &p.partitions[partition] }

// raise sets a value to at least the given one.
func raise(value *atomic.Int64, least int64) {
	for {
		old := value.Load()
		if old >= least || value.CompareAndSwap(old, least) {
			return
		}
	}
}

// Reached implements [handover.Progress].
func (p *progress) Reached(partitions entity.PartitionSet, ends kafka.Offsets) bool {
	for partition := range partitions.All() {
		if p.of(partition).position.Load() < ends[partition] {
			return false
		}
	}
	return true
}

// ReachedTargets implements [handover.Progress].
func (p *progress) ReachedTargets(partitions entity.PartitionSet) bool {
	for partition := range partitions.All() {
		if current := p.of(partition); current.position.Load() < current.target.Load() {
			return false
		}
	}
	return true
}

func (p *progress) positions(partitions entity.PartitionSet) kafka.Offsets {
	positions := make(kafka.Offsets)
	for partition := range partitions.All() {
		positions[partition] = p.of(partition).position.Load()
	}
	return positions
}

// laggingFrom is the lag from which a partition stands out.
const laggingFrom = 100

// lag returns how many offsets are known to be unapplied, and the partitions that have many.
func (p *progress) lag(partitions entity.PartitionSet) (total int64, lagging entity.PartitionSet) {
	for partition := range partitions.All() {
		lag := p.of(partition).lag()
		total += lag
		if lag >= laggingFrom {
			lagging.Add(partition)
		}
	}
	return total, lagging
}

func (p *partitionProgress) lag() int64 { return max(p.end.Load()-p.position.Load(), 0) }

// storedPositions has the checkpoint and the bookmark of each partition that has anything in the store.
type storedPositions = map[int32]history.Position

// stored reads the checkpoints of some partitions from an index, and adds their bookmarks.
func (p *progress) stored(ix *index.Index, partitions entity.PartitionSet) (storedPositions, error) {
	positions := make(storedPositions)
	for partition := range partitions.All() {
		checkpoint, found, err := ix.Checkpoint(partition)
		if err != nil {
			return nil, err
		}
		if found {
			positions[partition] = history.Position{Checkpoint: checkpoint, Bookmark: p.of(partition).bookmark.Load()}
		}
	}
	return positions, nil
}

// only returns the set of one partition.
func only(partition int32) entity.PartitionSet { return entity.Range(partition, partition+1) }
