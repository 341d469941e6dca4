package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// A readOnlyStore is a store that could be opened only for reading. Each Flush tries to open it for writing, and
// once that has succeeded it is a store like any other.
//
// Both engines write new files as they open, which a full disk refuses. A node that is restarted there must still
// serve what it has, and go on by itself when there is room.
//
// The engine is replaced at a moment when nobody uses it. To wait for that moment with Lock is tempting, but a waiting
// writer holds up new readers, and one that reads again from within a scan would never finish.
type readOnlyStore struct {
	dir    string
	config Config

	// mu guards engine and refusal. It is held for reading throughout each use of the engine, and for the whole life of
	// a snapshot. Only Flush holds it for writing, while it replaces the engine.
	mu     sync.RWMutex
	engine Store
	// refusal is why the engine can't write, or nil once it can.
	refusal error
}

func openReadOnly(dir string, config Config, refusal error) (Store, error) {
	engine, err := openEngine(dir, config, readOnly)
	if err != nil {
		return nil, err
	}
	return &readOnlyStore{dir: dir, config: config, engine: engine, refusal: refusal}, nil
}

func (s *readOnlyStore) Get(key []byte) (string, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.engine.Get(key)
}

func (s *readOnlyStore) Scan(prefix []byte, visit func(key, value []byte) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.engine.Scan(prefix, visit)
}

func (s *readOnlyStore) Snapshot() Snapshot {
	s.mu.RLock()
	return lockedSnapshot{Snapshot: s.engine.Snapshot(), unlock: s.mu.RUnlock}
}

// A lockedSnapshot keeps its engine from being replaced until it is released.
type lockedSnapshot struct {
	Snapshot
	unlock func()
}

func (s lockedSnapshot) Release() {
	s.Snapshot.Release()
	s.unlock()
}

func (s *readOnlyStore) Write(b *Batch) error {
	if b.Empty() {
		return nil
	}
	return s.ifWritable(func() error { return s.engine.Write(b) })
}

func (s *readOnlyStore) Compact(ctx context.Context) error {
	return s.ifWritable(func() error { return s.engine.Compact(ctx) })
}

func (s *readOnlyStore) Flush() error {
	err := s.ifWritable(func() error { return s.engine.Flush() })
	if !errors.Is(err, errReadOnly) {
		return err
	}
	const attempts = 1000
	for range attempts {
		if s.mu.TryLock() {
			defer s.mu.Unlock()
			return s.reopen()
		}
		time.Sleep(time.Millisecond)
	}
	return err
}

var errReadOnly = errors.New("the store could be opened only for reading")

// ifWritable calls write if the engine can write, and otherwise returns errReadOnly.
func (s *readOnlyStore) ifWritable(write func() error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.refusal != nil {
		return fmt.Errorf("%w: %w", errReadOnly, s.refusal)
	}
	return write()
}

// reopen tries to replace the engine with one that can write. The caller holds mu for writing.
func (s *readOnlyStore) reopen() error {
	if s.refusal == nil {
		return nil
	}
	writable, err := openWritable(s.dir, s.config)
	s.refusal = err
	if err != nil {
		return fmt.Errorf("%w: %w", errReadOnly, err)
	}
	old := s.engine
	s.engine = writable
	return old.Close()
}

func (s *readOnlyStore) Close() error { return s.engine.Close() }
