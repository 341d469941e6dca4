package main

const minMemory = 256 << 20

// A budget divides --memory.
type budget struct {
	// heap is the limit for Go's collector. It holds the cache, and the room
	// that garbage and Kafka's buffers need beside it.
	heap  int64
	cache int64
	// store is outside Go's heap in either engine.
	store int64
}

func newBudget(memory size) budget {
	const code = 96 << 20 // The binary, the C libraries and the threads' stacks.
	rest := int64(memory) - code
	return budget{heap: rest * 72 / 100, cache: rest * 45 / 100, store: rest * 18 / 100}
}
