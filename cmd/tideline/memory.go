package main

import (
	"os"
	"runtime/debug"
)

const minMemory = 256 << 20

// A budget divides --memory.
type budget struct {
	// heap is the limit for Go's collector. It holds the three below, and the
	// room that garbage, connections and Kafka's buffers need beside them.
	heap                  int64
	cache, history, joins int64
	// fetch is for one poll of a consumer. Three consumers can meet a backlog at once, and each holds two polls.
	fetch int64
	// store is outside Go's heap in either engine.
	store int64
}

func newBudget(s *settings) (b budget) {
	const code = 96 << 20 // The binary, the C libraries and the threads' stacks.
	rest := int64(s.memory) - code
	b.heap = rest * 90 / 100
	if s.has(roleIndexer) {
		b.heap = rest * 72 / 100
		b.store = rest * 18 / 100
	}
	b.fetch = min(b.heap/24, 128<<20)
	// The roles that keep state share five eighths of the heap, by weight.
	weight := func(role string, w int64) int64 {
		if !s.has(role) {
			return 0
		}
		return w
	}
	cache := weight(roleIndexer, 7)
	history := weight(roleDispatcher, 1)
	joins := weight(roleLatency, 2)
	unit := b.heap * 5 / 8 / max(cache+history+joins, 1)
	b.cache = cache * unit
	b.history = history * unit
	b.joins = joins * unit
	return b
}

// apply sets up Go's collector, unless the operator has.
func (b budget) apply() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(b.heap)
	}
	if os.Getenv("GOGC") == "" && b.cache > 0 {
		debug.SetGCPercent(300) // Each collection walks the whole cache, so they should be few. The limit still holds.
	}
}
