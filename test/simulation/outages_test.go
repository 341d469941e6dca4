//go:build synctests && !rocksdb

package simulation

import (
	"math"
	"sync"
	"time"
)

// never is the end of what has not ended.
const never = time.Duration(math.MaxInt64)

// A span is a stretch of the time since the world began.
type span struct{ start, end time.Duration }

// An outage is a time in which a fault kept a machine from its work.
type outage struct {
	// machine is nil for Kafka.
	machine *machine
	span    span
	// holdsRequests is set if what the machine sent could arrive late.
	holdsRequests bool
}

// aftermath is how long a node has, after a fault, to be back at work and up to date.
const aftermath = 20 * time.Second

// outages tell when the "unless" of a guarantee applies.
type outages struct {
	mu  sync.Mutex
	all []*outage
}

// begin notes an outage, and returns what ends it.
func (o *outages) begin(m *machine, holdsRequests bool) (end func()) {
	return o.add(m.world, &outage{machine: m, holdsRequests: holdsRequests})
}

func (o *outages) beginForKafka(w *world) (end func()) { return o.add(w, new(outage)) }

func (o *outages) add(w *world, next *outage) (end func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	next.span = span{w.now(), never}
	o.all = append(o.all, next)
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		next.span.end = w.now() + aftermath
	}
}

func (o *outages) any(during span, match func(*outage) bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, each := range o.all {
		if each.span.start <= during.end && during.start <= each.span.end && match(each) {
			return true
		}
	}
	return false
}

// areOnly reports whether there were at most so many outages.
func (o *outages) areOnly(most int, during span) bool {
	return !o.any(during, func(*outage) bool {
		most--
		return most < 0
	})
}

func (o *outages) spared(m *machine, during span) bool {
	return !o.any(during, func(each *outage) bool { return each.machine == m })
}

func (o *outages) struckAnIndexer(during span) bool {
	return o.any(during, func(each *outage) bool { return each.machine != nil && each.machine.isIndexer() })
}

// sparedAReplicaSet reports whether some full copy of the index was left alone.
func (o *outages) sparedAReplicaSet(sets []string, during span) bool {
	for _, set := range sets {
		if !o.any(during, func(each *outage) bool { return each.machine != nil && each.machine.replicaSet == set }) {
			return true
		}
	}
	return false
}

// endAftermaths is for when the cluster has been seen to be healthy. No later read has an excuse.
func (o *outages) endAftermaths(now time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, each := range o.all {
		each.span.end = min(each.span.end, now)
	}
}
