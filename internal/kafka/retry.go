package kafka

import (
	"context"
	"time"
)

// A Backoff paces a loop that polls: quickly at first, then up to Max apart. It belongs to that loop.
type Backoff struct {
	Max  time.Duration
	next time.Duration
}

// Wait returns when the next attempt is due, or with the context's error.
func (b *Backoff) Wait(ctx context.Context) error {
	b.next = min(max(b.next*3/2, 500*time.Microsecond), b.Max)
	return sleep(ctx, b.next)
}

// sleep returns after some time, or with the context's error.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Retry calls attempt until it succeeds. If the context ends first, it returns the last error that the context's end
// did not cause, or else the first attempt's.
func Retry(ctx context.Context, attempt func() error) error {
	backoff := Backoff{Max: time.Second, next: 20 * time.Millisecond}
	last := attempt()
	for last != nil {
		if err := backoff.Wait(ctx); err != nil {
			break
		}
		err := attempt()
		if err == nil || ctx.Err() == nil {
			last = err
		}
	}
	return last
}
