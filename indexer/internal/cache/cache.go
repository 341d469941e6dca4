// Package cache is a cache that is bounded by weight and split into sub-caches.
//
// A hit takes a shared lock and sets a bit, so readers don't contend for the
// order of a list. Eviction makes up for it: it goes from the oldest entry on,
// and gives each that was used since it was last looked at a second chance.
// A lock is never held for more than a few operations on a map.
package cache

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A Mark is embedded in every cached value.
type Mark struct {
	used   atomic.Bool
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

// A Cache maps keys to values. The caller names the sub-cache of a key by any
// number that is the same each time, such as a partition.
type Cache[K comparable, V Value] struct {
	subs   []sub[K, V]
	budget func() int64
	weight atomic.Int64
}

type sub[K comparable, V Value] struct {
	mu      sync.RWMutex
	entries *simplelru.LRU[K, V]
	weight  int64
	_       [24]byte // One to a cache line.
}

// subs is enough to keep a few dozen cores apart.
const subs = 16

// New returns a cache that holds about as many bytes as budget says at the time. If dropped is not nil, it
// is called, under the lock, for each value that is evicted or removed.
func New[K comparable, V Value](budget func() int64, dropped func(V)) *Cache[K, V] {
	c := &Cache[K, V]{subs: make([]sub[K, V], subs), budget: budget}
	for i := range c.subs {
		s := &c.subs[i]
		// The only error is for a size that isn't positive. Ours is no limit at all.
		s.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ K, v V) {
			s.weight -= int64(v.mark().weight)
			c.weight.Add(-int64(v.mark().weight))
			if dropped != nil {
				dropped(v)
			}
		})
	}
	return c
}

func (c *Cache[K, V]) sub(n int32) *sub[K, V] { return &c.subs[uint32(n)%subs] }

// Get returns the value of a key.
func (c *Cache[K, V]) Get(n int32, key K) (V, bool) {
	s := c.sub(n)
	s.mu.RLock()
	v, ok := s.entries.Peek(key)
	s.mu.RUnlock()
	if ok {
		v.Touch()
	}
	return v, ok
}

// Put sets the value of a key. The value must not have been put before.
func (c *Cache[K, V]) Put(n int32, key K, v V, weight int) {
	c.PutIf(n, key, v, weight, func() bool { return true })
}

// PutIf is [Cache.Put] if current, which it calls under the lock, says that the value still is.
func (c *Cache[K, V]) PutIf(n int32, key K, v V, weight int, current func() bool) {
	s := c.sub(n)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !current() {
		return
	}
	if old, ok := s.entries.Peek(key); ok {
		if old.mark().used.Load() {
			v.Touch()
		}
		s.entries.Remove(key)
	}
	v.mark().weight = int32(min(weight+entryWeight, math.MaxInt32))
	s.entries.Add(key, v)
	s.weight += int64(v.mark().weight)
	c.weight.Add(int64(v.mark().weight))
	budget := c.budget() / subs
	if int64(v.mark().weight) > budget {
		s.entries.Remove(key) // It would push out everything else, and then itself.
	}
	s.evict(budget)
}

// maxChances bounds the work of one eviction in a cache where everything is in use.
const maxChances = 64

func (s *sub[K, V]) evict(budget int64) {
	for chances := maxChances; s.weight > budget; {
		key, v, _ := s.entries.GetOldest()
		if chances > 0 && v.mark().used.Swap(false) {
			chances--
			s.entries.Get(key) // This makes it the newest.
		} else {
			s.entries.RemoveOldest()
		}
	}
}

// Remove drops a key.
func (c *Cache[K, V]) Remove(n int32, key K) {
	s := c.sub(n)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries.Remove(key)
}

// RemoveIf drops the keys for which test is true, or all of them if it is nil.
func (c *Cache[K, V]) RemoveIf(test func(K) bool) {
	for i := range c.subs {
		c.subs[i].mu.RLock()
		keys := c.subs[i].entries.Keys()
		c.subs[i].mu.RUnlock()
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
	for i := range c.subs {
		s := &c.subs[i]
		s.mu.Lock()
		s.evict(c.budget() / subs)
		s.mu.Unlock()
	}
}

// Weight returns that of all entries.
func (c *Cache[K, V]) Weight() int64 { return c.weight.Load() }
