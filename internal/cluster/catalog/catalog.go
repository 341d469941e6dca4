// Package catalog keeps the documents that operators publish, such as models.
//
// They live in a compacted topic, under the key kind/name, and every node
// holds all of them in memory. So a change is live everywhere without a restart.
package catalog

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A Catalog is one node's copy.
type Catalog struct {
	*kafka.Mirror
	log *slog.Logger

	mu        sync.Mutex
	documents map[string][]byte // By key, for shelves that are added later.
	shelves   map[string]func(name string, document []byte) error
}

// Open returns once it holds what has been published so far.
func Open(ctx context.Context, cluster *kafka.Cluster, log *slog.Logger) (c *Catalog, err error) {
	c = &Catalog{log: log, documents: make(map[string][]byte), shelves: make(map[string]func(string, []byte) error)}
	c.Mirror, err = cluster.Mirror(ctx, kafka.Catalog, func(r *kgo.Record) {
		c.mu.Lock()
		defer c.mu.Unlock()
		key := string(r.Key)
		c.documents[key] = slices.Clone(r.Value)
		if r.Value == nil {
			delete(c.documents, key)
		}
		c.shelve(key)
	})
	return c, err
}

func (c *Catalog) shelve(key string) {
	kind, name, _ := strings.Cut(key, "/")
	if set := c.shelves[kind]; set != nil {
		if err := set(name, c.documents[key]); err != nil {
			c.log.Error("passing over a published document that is not valid", "key", key, "err", err)
		}
	}
}

// maxDocuments bounds a shelf, whose names become labels of metrics.
const maxDocuments = 1000

// A Shelf holds the documents of one kind, parsed. Readers take no lock.
type Shelf[T any] struct {
	// The signal tells that a document has changed.
	wakeup.Signal
	catalog  *Catalog
	kind     string
	parse    func(name string, document []byte) (T, error)
	builtIn  map[string]T
	contents atomic.Pointer[contents[T]]
}

type contents[T any] struct {
	byName map[string]T
	sorted []T
}

// NewShelf adds a kind of document, such as "model". A published document hides a built-in one of its name.
func NewShelf[T any](c *Catalog, kind string, parse func(name string, document []byte) (T, error), builtIn map[string]T) *Shelf[T] {
	s := &Shelf[T]{catalog: c, kind: kind, parse: parse, builtIn: builtIn}
	byName := make(map[string]T)
	maps.Copy(byName, builtIn)
	s.store(byName)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.shelves[kind] = s.set
	for key := range c.documents {
		if strings.HasPrefix(key, kind+"/") {
			c.shelve(key)
		}
	}
	return s
}

func (s *Shelf[T]) set(name string, document []byte) (err error) {
	byName := maps.Clone(s.contents.Load().byName)
	if builtIn, ok := s.builtIn[name]; document != nil {
		byName[name], err = s.parse(name, document)
	} else if ok {
		byName[name] = builtIn
	} else {
		delete(byName, name)
	}
	if err == nil {
		s.store(byName)
	}
	return err
}

func (s *Shelf[T]) store(byName map[string]T) {
	c := &contents[T]{byName: byName, sorted: make([]T, 0, len(byName))}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		c.sorted = append(c.sorted, byName[name])
	}
	s.contents.Store(c)
	s.Announce()
}

// Get returns the named document.
func (s *Shelf[T]) Get(name string) (T, bool) {
	v, ok := s.contents.Load().byName[name]
	return v, ok
}

// All returns the documents in the order of their names. The caller must not change the list.
func (s *Shelf[T]) All() []T { return s.contents.Load().sorted }

// Put publishes a document as its JSON.
func (s *Shelf[T]) Put(ctx context.Context, name string, v T) error {
	if _, exists := s.Get(name); !exists && len(s.All()) >= maxDocuments {
		return validate.Refuse("name", "there are %d %ss already; delete some", maxDocuments, s.kind)
	}
	document, err := validate.Marshal(v)
	if err == nil {
		err = validate.CheckRecordSize(len(document))
	}
	if err != nil {
		return err
	}
	return s.write(ctx, name, document)
}

// Delete withdraws a document.
func (s *Shelf[T]) Delete(ctx context.Context, name string) error { return s.write(ctx, name, nil) }
