package embedded

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"
)

const (
	cleanEvery = 24 * time.Hour
	// retryEvery is the time between cleanings while the last one failed, or the disk is full.
	retryEvery = time.Hour
	// checkEvery is also how long consumers have to catch up after a start, before anything expires.
	checkEvery = 10 * time.Minute
)

// Run cleans the log once a day, until the context ends.
func (b *Broker) Run(ctx context.Context) error {
	s := schedule{broker: b}
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			s.check(ctx, time.Now().Round(0)) // By the wall clock, which goes on while a laptop sleeps.
		}
	}
}

// Compact cleans the log now: it compacts the topics and applies their retention.
func (b *Broker) Compact() error { return b.clean(b.closing, time.Now()) }

// A schedule decides when to clean. It goes by a file's time, so that restarts don't put cleaning off for ever.
type schedule struct {
	broker *Broker
	tried  time.Time
	failed bool
}

func (s *schedule) check(ctx context.Context, now time.Time) {
	if now.Sub(s.tried).Abs() < retryEvery {
		return
	}
	err := s.cleanIfDue(ctx, now)
	if ctx.Err() != nil {
		return
	}
	s.failed = err != nil
	if s.failed {
		s.tried = now
		err = fmt.Errorf("the embedded broker could not finish cleaning %s, and tries again each hour (%w). "+
			"Nothing is lost, but deleted and expired records stay until then", s.broker.folder, err)
	}
	s.broker.show(troubleCleaning, err)
}

func (s *schedule) cleanIfDue(ctx context.Context, now time.Time) error {
	stamp := s.broker.folder.path("compacted")
	last, err := os.Stat(stamp)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return touch(stamp, now)
	case err != nil:
		return err
	}
	isDue := now.Sub(last.ModTime()).Abs() >= cleanEvery // The clock may have been set back.
	if !isDue && !s.failed && s.broker.space.takesRecords() {
		return nil
	}
	s.tried = now
	if err := s.broker.clean(ctx, now); err != nil {
		return err
	}
	return touch(stamp, now)
}

func touch(path string, now time.Time) error {
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	return os.Chtimes(path, now, now)
}
