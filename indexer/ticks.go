package indexer

import (
	"context"
	"time"
)

// awaitTick waits for the next tick, and reports false if the context ends first.
func awaitTick(ctx context.Context, ticks <-chan time.Time) bool {
	select {
	case <-ctx.Done():
		return false
	case <-ticks:
		return true
	}
}
