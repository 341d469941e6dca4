// Package wakeup lets goroutines wait for a condition, with a context.
package wakeup

import (
	"context"
	"sync"
)

// A Signal tells any number of goroutines that something has changed. Its zero value is ready to use.
type Signal struct {
	mu      sync.Mutex
	changed chan struct{} // Nil while nobody waits.
}

// Announce wakes those who wait.
func (s *Signal) Announce() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// Changed returns a channel that closes at the next [Signal.Announce].
func (s *Signal) Changed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// Await returns once done does, which it asks now and after each change.
func (s *Signal) Await(ctx context.Context, done func() bool) error {
	for changed := s.Changed(); !done(); changed = s.Changed() {
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
