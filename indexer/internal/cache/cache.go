// Package cache is a cache that is bounded by the weight of its values, and is built for many readers.
//
// A strict LRU moves an entry to the front of a list at every hit, so every reader needs the exclusive lock. Here a
// hit takes a shared lock and sets the value's "used" bit. Eviction makes up for it. It starts at the oldest entry,
// and gives one whose bit is set a second chance: it clears the bit, and makes that entry the newest.
//
// The cache is split into shards, each with its own lock and an equal part of the budget. No lock is held across I/O.
package cache

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A Mark is the cache's own state in a value. Every cached value embeds one.
type Mark struct {
	// used says that the value has been used since eviction last looked at it.
	used atomic.Bool
	// weight is guarded by the lock of the shard that holds the value.
	weight int32
}

// Touch records a use. [Cache.Get] does it; so must whoever reaches the value another way.
func (m *Mark) Touch() {
	if !m.used.Load() { // A store would take the cache line from other cores.
		m.used.Store(true)
	}
}

func (m *Mark) mark() *Mark { return m }

// A Value is a pointer to a struct that embeds a [Mark].
type Value interface {
	Touch()
	mark() *Mark
}

// entryWeight is the memory that the cache itself spends on an entry.
const entryWeight = 160

// A Cache maps keys to values. It is safe for concurrent use.
//
// With each key the caller passes a hint, which picks the key's shard and saves hashing it twice. The hint can be any
// number that is the same each time, such as the key's partition.
type Cache[K comparable, V Value] struct {
	shards []shard[K, V]
	budget func() int64
	// weight is the sum of the shards' weights.
	weight atomic.Int64
}

type shard[K comparable, V Value] struct {
	// mu guards entries and weight.
	mu      sync.RWMutex
	entries *simplelru.LRU[K, V]
	weight  int64
	_       [24]byte // This pads a shard to the size of a cache line.
}

// shardCount is enough to keep a few dozen cores apart.
const shardCount = 16

// New returns a cache that holds about as many bytes as budget says at the time.
//
// If dropped is not nil, it is called for each value that is evicted, replaced or removed. Both functions are called
// under a shard's lock, so neither may call a method of this cache other than [Cache.Weight].
func New[K comparable, V Value](budget func() int64, dropped func(V)) *Cache[K, V] {
	c := &Cache[K, V]{shards: make([]shard[K, V], shardCount), budget: budget}
	for i := range c.shards {
		s := &c.shards[i]
		onRemove := func(_ K, value V) {
			weight := int64(value.mark().weight)
			s.weight -= weight
			c.weight.Add(-weight)
			if dropped != nil {
				dropped(value)
			}
		}
		// The list never evicts by itself. Its only error is for a size that isn't positive.
		s.entries, _ = simplelru.NewLRU(math.MaxInt, onRemove)
	}
	return c
}

func (c *Cache[K, V]) shard(hint int32) *shard[K, V] { return &c.shards[uint32(hint)%shardCount] }

// Get returns the value of a key.
func (c *Cache[K, V]) Get(hint int32, key K) (V, bool) {
	s := c.shard(hint)
	s.mu.RLock()
	value, ok := s.entries.Peek(key)
	s.mu.RUnlock()
	if ok {
		value.Touch()
	}
	return value, ok
}

// Put sets the value of a key. The value must not be in a cache already.
func (c *Cache[K, V]) Put(hint int32, key K, value V, weight int) {
	c.PutIf(hint, key, value, weight, func() bool { return true })
}

// PutIf is like [Cache.Put], but does nothing unless isCurrent returns true. It calls that under the shard's lock, so
// no other write to the key can come between the test and the put.
func (c *Cache[K, V]) PutIf(hint int32, key K, value V, weight int, isCurrent func() bool) {
	s := c.shard(hint)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !isCurrent() {
		return
	}
	if old, ok := s.entries.Peek(key); ok {
		if old.mark().used.Load() {
			value.Touch() // Those who read the old value will read the new one.
		}
		s.entries.Remove(key)
	}
	total := int64(min(weight+entryWeight, math.MaxInt32))
	value.mark().weight = int32(total)
	s.entries.Add(key, value)
	s.weight += total
	c.weight.Add(total)

	budget := c.budget() / shardCount
	if total > budget {
		s.entries.Remove(key) // It would push out everything else, and then itself.
	}
	s.evict(budget)
}

// maxChances bounds the work of one eviction in a cache where everything is in use.
const maxChances = 64

// evict removes entries until the shard is within a budget. The caller holds the lock.
func (s *shard[K, V]) evict(budget int64) {
	chances := maxChances
	for s.weight > budget {
		key, oldest, _ := s.entries.GetOldest()
		if chances == 0 || !oldest.mark().used.Load() {
			s.entries.RemoveOldest()
			continue
		}
		chances--
		oldest.mark().used.Store(false)
		s.entries.Get(key) // This makes it the newest.
	}
}

// Remove drops a key.
func (c *Cache[K, V]) Remove(hint int32, key K) {
	s := c.shard(hint)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries.Remove(key)
}

// RemoveIf drops the keys for which test is true, or all of them if it is nil. A key that is put meanwhile may stay.
func (c *Cache[K, V]) RemoveIf(test func(K) bool) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.RLock()
		keys := s.entries.Keys()
		s.mu.RUnlock()
		for _, key := range keys {
			if test == nil || test(key) {
				c.Remove(int32(i), key)
			}
		}
	}
}

// Trim evicts what no longer fits a budget that has shrunk.
func (c *Cache[K, V]) Trim() {
	if c.Weight() <= c.budget() {
		return
	}
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.evict(c.budget() / shardCount)
		s.mu.Unlock()
	}
}

// Weight returns the weight of all entries. It takes no lock.
func (c *Cache[K, V]) Weight() int64 { return c.weight.Load() }
