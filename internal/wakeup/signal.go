// Package wakeup lets goroutines wait for a condition, as sync.Cond does, but with a context.
// No change is missed that is announced after it was made.
package wakeup

import (
	"context"
	"sync"
)

// A Signal tells any number of goroutines that something has changed. Its zero value is ready to use.
type Signal struct {
	// mu guards the channel, which is nil while nobody waits. The condition is the caller's to guard.
	mu      sync.Mutex
	changed chan struct{}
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

// Await returns once done reports true. It asks now, and after each change.
func (s *Signal) Await(ctx context.Context, done func() bool) error {
	for {
		// The channel is taken first. A change just after done has looked would otherwise wake nobody.
		changed := s.Changed()
		if done() {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
