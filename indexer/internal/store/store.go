// Package store is the ordered key-value store under an index node: RocksDB in
// a build with the tag rocksdb, and Pebble in any other.
//
// A write is atomic, but not durable at once: the engine's write-ahead log is switched off, since Kafka already is
// one. After a crash the store holds some prefix of its writes, and at least those before the last Flush. The index
// puts its Kafka position in each batch, so it knows what to read again.
//
// A disk that takes no writes never stops a store from being read, or from being opened. Write, Flush and Compact
// return errors meanwhile. Once a full disk has room, Flush succeeds, and the store takes writes again.
//
// A store's folder has:
//
//	engine  the name of the engine that made it
//	db/     that engine's files
//	probe   only for a moment, while the disk is tested for room
//
// With Pebble, all of these are reached through [Config.Disk] alone.
package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/tideline-feed/tideline/internal/disk"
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
	// Write applies all of a batch or none of it. After an error, which of the two is not known until a Flush succeeds.
	Write(*Batch) error
	Snapshot() Snapshot
	// Flush makes the writes so far survive a crash. The store also does so by itself, and when it is closed.
	Flush() error
	// Compact rewrites the store's files without what has been overwritten or deleted, unless a snapshot that is
	// still open can see it. Only one call may run at a time.
	Compact(context.Context) error
	Close() error
}

// Config says where a store is and what it may use.
type Config struct {
	// Disk is the one that Dir is on. Nil means the local one, and RocksDB can use no other.
	Disk disk.Disk
	Dir  string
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
	if config.Disk == nil {
		config.Disk = disk.Local
	}
	if err := markEngine(config.Disk, config.Dir); err != nil {
		return nil, err
	}
	dir := filepath.Join(config.Dir, "db")
	s, err := openWritable(dir, config)
	if err == nil {
		return s, nil
	}
	// If this fails too, the first error is the one that says what is wrong.
	s, readErr := openReadOnly(dir, config, err)
	if readErr != nil {
		return nil, fmt.Errorf("open the index in %s: %w", config.Dir, err)
	}
	return s, nil
}

// probeBytes is ample for the files that an engine writes as it opens.
const probeBytes = 4 << 20

// openWritable tries the disk before the engine does, since either engine ends the process if it finds no room.
func openWritable(dir string, config Config) (Store, error) {
	probe := filepath.Join(config.Dir, "probe")
	err := config.Disk.WriteFile(probe, make([]byte, probeBytes))
	_ = config.Disk.Remove(probe) // The next probe replaces one that stays.
	if err != nil {
		return nil, err
	}
	return openEngine(dir, config, readWrite)
}

// A mode is how an engine opens its files.
type mode int

const (
	readWrite mode = iota
	// readOnly writes nothing, and takes no lock.
	readOnly
)

// markEngine marks dir as this engine's, or refuses it. The engines' files look
// alike, and one that opened the other's could damage them.
func markEngine(files disk.Disk, dir string) error {
	marker := filepath.Join(dir, "engine")
	content, err := files.ReadFile(marker)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	switch engine := strings.TrimSpace(string(content)); engine {
	case Engine:
		return nil
	case "":
		if err := files.MkdirAll(dir); err != nil {
			return err
		}
		return files.WriteFile(marker, []byte(Engine+"\n"))
	default:
		return fmt.Errorf("the index in %s was made by %s and this build has %s; use a build with %[2]s, "+
			"or move %[1]s aside, and keep it until the index that is rebuilt from Kafka proves whole",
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
