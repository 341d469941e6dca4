package catalog

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// maxDocuments bounds a collection, whose names become labels of metrics.
const maxDocuments = 1000

// A Collection holds the documents of one kind, parsed. Each change replaces its contents as a whole, under the
// catalog's lock, so readers take none.
type Collection[T any] struct {
	catalog *Catalog
	kind    string
	parse   func(name string, document []byte) (T, error)
	builtIn map[string]T

	contents atomic.Pointer[contents[T]]
	changed  wakeup.Signal
}

type contents[T any] struct {
	byName map[string]T
	sorted []T
}

// NewCollection adds a kind of document, such as "model". A published document hides a built-in one of its name.
func NewCollection[T any](
	catalog *Catalog, kind string, parse func(name string, document []byte) (T, error), builtIn map[string]T,
) *Collection[T] {
	c := &Collection[T]{catalog: catalog, kind: kind, parse: parse, builtIn: builtIn}
	byName := make(map[string]T)
	maps.Copy(byName, builtIn)
	c.replace(byName)
	catalog.addCollection(kind, c.set)
	return c
}

// set takes a document from the topic, or nil for one that has been withdrawn. If the document is not valid, the one
// before it stays.
func (c *Collection[T]) set(name string, document []byte) error {
	byName := maps.Clone(c.contents.Load().byName)
	builtIn, isBuiltIn := c.builtIn[name]
	switch {
	case document != nil:
		parsed, err := c.parse(name, document)
		if err != nil {
			return err
		}
		byName[name] = parsed
	case isBuiltIn:
		byName[name] = builtIn
	default:
		delete(byName, name)
	}
	c.replace(byName)
	return nil
}

func (c *Collection[T]) replace(byName map[string]T) {
	sorted := make([]T, 0, len(byName))
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		sorted = append(sorted, byName[name])
	}
	c.contents.Store(&contents[T]{byName: byName, sorted: sorted})
	c.changed.Announce()
}

// Changed returns a channel that is closed when a document next changes.
func (c *Collection[T]) Changed() <-chan struct{} { return c.changed.Changed() }

// Await returns once a condition holds, which it tests now and after each change of a document.
func (c *Collection[T]) Await(ctx context.Context, done func() bool) error {
	return c.changed.Await(ctx, done)
}

// Get returns the named document.
func (c *Collection[T]) Get(name string) (T, bool) {
	value, found := c.contents.Load().byName[name]
	return value, found
}

// All returns the documents in the order of their names. The caller must not change the list.
func (c *Collection[T]) All() []T { return c.contents.Load().sorted }

// Put publishes a document as its JSON, and returns once this node has read it back.
func (c *Collection[T]) Put(ctx context.Context, name string, value T) error {
	if _, exists := c.Get(name); !exists && len(c.All()) >= maxDocuments {
		return validate.Refuse("name", "there are %d %ss already; delete some", maxDocuments, c.kind)
	}
	document, err := validate.Marshal(value)
	if err != nil {
		return err
	}
	if err := validate.CheckRecordSize(len(document)); err != nil {
		return err
	}
	return c.write(ctx, name, document)
}

// Delete withdraws a document, and returns once this node has read that back.
func (c *Collection[T]) Delete(ctx context.Context, name string) error {
	return c.write(ctx, name, nil)
}

func (c *Collection[T]) write(ctx context.Context, name string, document []byte) error {
	if err := c.catalog.mirror.Write(ctx, c.kind+"/"+name, document); err != nil {
		return api.NewProblem(http.StatusServiceUnavailable,
			"Kafka did not confirm the change (%v); send it again", err)
	}
	return nil
}
