package server

const (
	minMemory = 256 << 20
	// codeBytes is for the binary, the C libraries and the threads' stacks.
	codeBytes = 96 << 20
	// cacheWeight is the index's claim on the memory for state. Each pipeline gives its own.
	cacheWeight = 7
)

// A budget divides --memory.
type budget struct {
	// heap is the limit for Go's collector. It holds the roles' state, and the room that garbage, connections and
	// Kafka's buffers need beside it.
	heap int64
	// state has, by role, the bytes for what that role holds in memory.
	state map[string]int64
	// fetch is for one poll of a consumer. Three consumers can meet a backlog at once, and each holds two polls.
	fetch int64
	// store is outside Go's heap in either engine.
	store int64
}

func newBudget(s *Settings) budget {
	rest := int64(s.memory) - codeBytes
	b := budget{heap: rest * 90 / 100, state: make(map[string]int64)}
	if s.has(roleIndexer) {
		b.heap = rest * 72 / 100
		b.store = rest * 18 / 100
	}
	b.fetch = min(b.heap/24, 128<<20)

	// The roles that hold state share five eighths of the heap, by weight.
	weights := s.stateWeights()
	var total int64
	for _, weight := range weights {
		total += weight
	}
	unit := b.heap * 5 / 8 / max(total, 1)
	for role, weight := range weights {
		b.state[role] = weight * unit
	}
	return b
}

// stateWeights returns the weights of this node's roles.
func (s *Settings) stateWeights() map[string]int64 {
	weights := make(map[string]int64)
	for _, r := range s.allRoles() {
		if s.has(r.name) {
			weights[r.name] = r.stateWeight
		}
	}
	return weights
}
