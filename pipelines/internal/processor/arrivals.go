package processor

import (
	"context"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	// snapshotEvery is the time between two snapshots, and maxSnapshots how many are remembered.
	snapshotEvery = time.Second
	maxSnapshots  = 600
	// maxLinger is how long a producer may hold a record back after it has stamped it.
	maxLinger = time.Second
	// maxClockLead is how far ahead the timestamp of a record from before the first snapshot may be, and still count.
	maxClockLead = time.Minute
)

// An arrivalClock tells when records reached Kafka, whatever their producers' clocks say. It takes snapshots of the
// ends of a topic. A record came between the last snapshot that lacks it and the first that has it.
//
// The time at which a record is polled would be simpler. But after a lag it would make old heartbeats look new.
//
// One goroutine adds snapshots, by replacing the whole list, so readers need no lock.
type arrivalClock struct {
	snapshots atomic.Pointer[[]endsSnapshot] // Oldest first.
}

// An endsSnapshot says that a topic had these ends at some moment between two times.
type endsSnapshot struct {
	asked, answered time.Time
	ends            kafka.Offsets
}

// watch takes a first snapshot, and then more in the background until stop is called.
func (c *arrivalClock) watch(ctx context.Context, env Environment, topic string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	c.takeSnapshot(ctx, env, topic)
	var watching sync.WaitGroup
	watching.Go(func() {
		ticker := time.NewTicker(snapshotEvery)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				c.takeSnapshot(ctx, env, topic)
			}
		}
	})
	return func() {
		cancel()
		watching.Wait()
	}
}

func (c *arrivalClock) takeSnapshot(ctx context.Context, env Environment, topic string) {
	asked := env.Now()
	ends, err := env.Kafka.AwaitEnds(ctx, topic)
	if err != nil {
		return // It fails only when the context ends.
	}
	c.add(endsSnapshot{asked: asked, answered: env.Now(), ends: ends})
}

func (c *arrivalClock) all() []endsSnapshot {
	if snapshots := c.snapshots.Load(); snapshots != nil {
		return *snapshots
	}
	return nil
}

func (c *arrivalClock) add(snapshot endsSnapshot) {
	old := c.all()
	if len(old) == maxSnapshots {
		old = old[1:]
	}
	next := append(slices.Clip(old), snapshot) // The clip makes it a copy.
	c.snapshots.Store(&next)
}

// arrivalOf returns a record's timestamp if the record can have arrived then.
// Otherwise it returns the latest time at which the record can have arrived.
func (c *arrivalClock) arrivalOf(record *kgo.Record, now time.Time) time.Time {
	snapshots := c.all()
	firstWith := sort.Search(len(snapshots), func(i int) bool {
		return snapshots[i].ends[record.Partition] > record.Offset
	})
	latest := now
	if firstWith < len(snapshots) {
		latest = snapshots[firstWith].answered
	}
	switch {
	case !hasTimestamp(record):
		return latest
	case firstWith == 0 && record.Timestamp.After(latest.Add(maxClockLead)):
		// It was there before the first snapshot, and its clock is no guide to how long. It counts as very old.
		return time.Unix(0, 0)
	case record.Timestamp.After(latest):
		return latest
	case firstWith > 0 && record.Timestamp.Before(snapshots[firstWith-1].asked.Add(-maxLinger)):
		return latest
	default:
		return record.Timestamp
	}
}
