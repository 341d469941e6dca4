package indexer

import (
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/notify"
)

// progress tells how far each partition has come, to any goroutine.
type progress struct {
	partitions [entity.Partitions]struct {
		// position is the offset before which all is applied. It is compared with
		// offsets, not with records: at a given offset there may be none.
		position atomic.Int64
		// end is the latest known end of the log, and target its end when we started.
		end    atomic.Int64
		target int64
	}
	ready atomic.Bool
	// The signal tells that a position has moved.
	notify.Signal
}

// raise sets v to at least to.
func raise(v *atomic.Int64, to int64) {
	for old := v.Load(); old < to && !v.CompareAndSwap(old, to); {
		old = v.Load()
	}
}

// caughtUp reports whether every partition has reached its target. It then stays true.
func (p *progress) caughtUp() bool {
	if p.ready.Load() {
		return true
	}
	for i := range p.partitions {
		if p.partitions[i].position.Load() < p.partitions[i].target {
			return false
		}
	}
	p.ready.Store(true)
	return true
}

// lag returns how many offsets are known to be unapplied.
func (p *progress) lag() (lag int64) {
	for i := range p.partitions {
		lag += max(p.partitions[i].end.Load()-p.partitions[i].position.Load(), 0)
	}
	return lag
}
