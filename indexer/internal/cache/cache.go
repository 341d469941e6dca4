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
	subs []sub[K, V]
}

type sub[K comparable, V Value] struct {
	mu             sync.RWMutex
	entries        *simplelru.LRU[K, V]
	weight, budget int64
	_              [16]byte // One to a cache line.
}

// subs is enough to keep a few dozen cores apart.
const subs = 16

// New returns a cache that holds about budget bytes. If dropped is not nil, it
// is called, under the lock, for each value that is evicted or removed.
func New[K comparable, V Value](budget int64, dropped func(V)) *Cache[K, V] {
	c := &Cache[K, V]{subs: make([]sub[K, V], subs)}
	for i := range c.subs {
		s := &c.subs[i]
		s.budget = budget / subs
		// The only error is for a size that isn't positive. Ours is no limit at all.
		s.entries, _ = simplelru.NewLRU(math.MaxInt, func(_ K, v V) {
			s.weight -= int64(v.mark().weight)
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
	if int64(v.mark().weight) > s.budget {
		s.entries.Remove(key) // It would push out everything else, and then itself.
	}
	s.evict()
}

// maxChances bounds the work of one eviction in a cache where everything is in use.
const maxChances = 64

func (s *sub[K, V]) evict() {
	for chances := maxChances; s.weight > s.budget; {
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

// Size returns the number of entries and their weight.
func (c *Cache[K, V]) Size() (entries int, weight int64) {
	for i := range c.subs {
		s := &c.subs[i]
		s.mu.RLock()
		entries, weight = entries+s.entries.Len(), weight+s.weight
		s.mu.RUnlock()
	}
	return entries, weight
}
