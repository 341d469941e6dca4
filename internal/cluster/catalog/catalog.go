// Package catalog owns the documents that operators publish, such as models.
//
// They live in a compacted topic, under the key kind/name, and every node holds all of them in memory. So a change is
// live everywhere without a restart. A node changes its copy only by reading the topic, so all nodes end up with the
// same documents.
package catalog

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// A Catalog is one node's copy of the documents. They are read through the collection of their kind.
type Catalog struct {
	mirror *kafka.Mirror
	log    *slog.Logger

	// mu guards both maps. It is held while a collection is changed, so each has one writer at a time.
	mu sync.Mutex
	// documents has all of them by key, unparsed, since a kind's collection may be added after they were read.
	documents map[string][]byte
	// collections has, by kind, the function that takes a document into its collection. Nil withdraws the document.
	collections map[string]func(name string, document []byte) error
}

// Open returns once it holds what has been published so far.
func Open(ctx context.Context, cluster *kafka.Cluster, log *slog.Logger) (*Catalog, error) {
	c := &Catalog{
		log:         log,
		documents:   make(map[string][]byte),
		collections: make(map[string]func(string, []byte) error),
	}
	mirror, err := cluster.Mirror(ctx, kafka.Catalog, c.apply)
	if err != nil {
		return nil, err
	}
	c.mirror = mirror
	return c, nil
}

// Run takes in what is published, until the context ends.
func (c *Catalog) Run(ctx context.Context) error { return c.mirror.Run(ctx) }

// Close releases the catalog's connections.
func (c *Catalog) Close() { c.mirror.Close() }

func (c *Catalog) apply(record *kgo.Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key := string(record.Key)
	if record.Value == nil {
		delete(c.documents, key)
	} else {
		c.documents[key] = slices.Clone(record.Value)
	}
	c.deliver(key)
}

// addCollection has a function take the documents of a kind: those that are there, and all later changes.
func (c *Catalog) addCollection(kind string, set func(name string, document []byte) error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.collections[kind] = set
	for key := range c.documents {
		if strings.HasPrefix(key, kind+"/") {
			c.deliver(key)
		}
	}
}

// deliver hands a key's document to its collection, if this node has one for that kind. The caller holds the lock.
func (c *Catalog) deliver(key string) {
	kind, name, _ := strings.Cut(key, "/")
	set := c.collections[kind]
	if set == nil {
		return
	}
	if err := set(name, c.documents[key]); err != nil {
		c.log.Error("passing over a published document that is not valid", "key", key, "err", err)
	}
}
