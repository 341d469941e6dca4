package indexer

import (
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// progress tells how far each partition has come, to any goroutine. Its signal tells that something has moved.
type progress struct {
	wakeup.Signal
	partitions [entity.Partitions]struct {
		// position is the offset before which all is applied. It is compared with
		// offsets, not with records: at a given offset there may be none.
		position atomic.Int64
		// end is the latest known end of the log, and target its end when we took the partition up.
		end, target atomic.Int64
		// bookmark is after the last record that was applied, or nil if the log has none to compare it with.
		bookmark atomic.Pointer[kafka.Bookmark]
	}
}

// raise sets v to at least to.
func raise(v *atomic.Int64, to int64) {
	for old := v.Load(); old < to && !v.CompareAndSwap(old, to); {
		old = v.Load()
	}
}

// reached reports whether each of some partitions has come as far as the offset that goal gives for it.
func (p *progress) reached(partitions entity.PartitionSet, goal func(int32) int64) bool {
	for i := range partitions.All() {
		if p.partitions[i].position.Load() < goal(i) {
			return false
		}
	}
	return true
}

func (p *progress) target(i int32) int64 { return p.partitions[i].target.Load() }

func (p *progress) positions(partitions entity.PartitionSet) kafka.Offsets {
	positions := make(kafka.Offsets)
	for i := range partitions.All() {
		positions[i] = p.partitions[i].position.Load()
	}
	return positions
}

// lagging is the lag from which a partition stands out.
const lagging = 100

// lag returns how many offsets are known to be unapplied, and where there are many.
func (p *progress) lag(partitions entity.PartitionSet) (total int64, many entity.PartitionSet) {
	for i := range partitions.All() {
		lag := max(p.partitions[i].end.Load()-p.partitions[i].position.Load(), 0)
		total += lag
		if lag >= lagging {
			many.Add(i)
		}
	}
	return total, many
}
