// Package store is the ordered key-value store under an index node: RocksDB in
// a build with the tag rocksdb, and Pebble in any other.
//
// A write is atomic, and has no log but Kafka. After a crash the store holds some
// prefix of its writes, each with its Kafka position, and Kafka has the rest.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
)

// A Reader reads a store.
type Reader interface {
	// Get returns a key's value, or "" if there is none. No stored value is empty.
	Get(key []byte) (string, error)
	// Scan visits, in order and as of one moment, the keys that start with
	// prefix. The slices last only until visit returns.
	Scan(prefix []byte, visit func(key, value []byte) error) error
}

// A Snapshot reads the store as it was when the snapshot was taken.
type Snapshot interface {
	Reader
	Release()
}

// A Store is safe for concurrent use, and its readers never wait for a write.
type Store interface {
	Reader
	Write(*Batch) error
	Snapshot() Snapshot
	// Flush makes the writes so far outlast a crash. The store also does so by itself, and when it is closed.
	Flush() error
	// Compact rewrites the store without what has been overwritten or deleted.
	Compact() error
	Close() error
}

// Config says where a store is and what it may use.
type Config struct {
	Dir string
	// Memory is the budget, in bytes, for write buffers and cached blocks.
	Memory int64
	Log    *slog.Logger
}

// How both engines are tuned.
const (
	blockBytes   = 8 << 10
	bloomBits    = 10
	maxOpenFiles = 512
	// The budget holds two write buffers, one filling while the other is flushed.
	writeBuffers = 2
)

func (c Config) writeBufferBytes() int64 { return min(c.Memory/4, 128<<20) }
func (c Config) blockCacheBytes() int64  { return c.Memory - writeBuffers*c.writeBufferBytes() }

// Open opens the store in config.Dir, or creates it.
func Open(config Config) (Store, error) {
	if err := claim(config.Dir); err != nil {
		return nil, err
	}
	s, err := openEngine(filepath.Join(config.Dir, "db"), config)
	if err != nil {
		return nil, fmt.Errorf("open the index in %s: %w", config.Dir, err)
	}
	return s, nil
}

// claim marks dir as this engine's, or refuses it. The engines' files look
// alike, and one that opened the other's could damage them.
func claim(dir string) error {
	marker := filepath.Join(dir, "engine")
	content, err := os.ReadFile(marker)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	switch engine := strings.TrimSpace(string(content)); engine {
	case Engine:
		return nil
	case "":
		if err := os.MkdirAll(dir, 0o750); err != nil {
			return err
		}
		return os.WriteFile(marker, []byte(Engine+"\n"), 0o600)
	default:
		return fmt.Errorf("the index in %s was made by %s and this build has %s; use a build with %[2]s, or delete %[1]s and it is rebuilt from Kafka",
			dir, engine, Engine)
	}
}

// prefixEnd returns the first key after all that start with prefix, or nil if there is none.
func prefixEnd(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return append(prefix[:i:i], prefix[i]+1)
		}
	}
	return nil
}
