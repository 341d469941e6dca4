package embedded

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"
)

// A turnstile bounds the memory that kfake takes to load the log.
//
// kfake loads all partitions at once, each on a goroutine of its own that reads whole segments into memory. With
// hundreds of partitions, that is most of the log. It has no option for this, and it calls only one thing of ours
// while it loads: the logger, on the partition's goroutine, when it cuts stray bytes off a segment.
//
// So each large partition gets two more segments of one stray byte each, which sort first and last. The warning about
// the first waits until there is room for the partition's largest segment, and the warning about the last gives that
// room back. kfake drops both as empty, so they do no harm if a crash leaves them, whichever release starts next.
//
// Small segments are the tempting fix, but kfake keeps a file open for every segment that it has ever read.
type turnstile struct {
	room    *semaphore.Weighted
	waiting map[partitionID]*ticket
	bytes   int64
}

type ticket struct {
	partition *partition
	weight    int64
	admitted  bool
}

const (
	// loadBytes is how much of the log kfake may have in memory at once. A larger segment is loaded alone.
	loadBytes = 32 << 20
	// Partitions of up to smallPartitionBytes don't wait.
	smallPartitionBytes = 64 << 10

	entranceBase = -1
	exitBase     = math.MaxInt64

	// strayBytesFormat is kfake's warning. Its arguments start with the topic, the partition and the segment's base.
	strayBytesFormat = "partition %s-%d segment %d: truncating %d corrupt bytes"
)

func newTurnstile() *turnstile {
	return &turnstile{room: semaphore.NewWeighted(loadBytes), waiting: make(map[partitionID]*ticket)}
}

// install puts the two segments in a partition that needs them, and in its snapshot.
func (t *turnstile) install(p *partition, s *snapshot) error {
	if p.bytes() <= smallPartitionBytes {
		return nil
	}
	var largest int64
	for _, segment := range p.segments {
		largest = max(largest, segment.size)
	}
	t.waiting[p.id] = &ticket{partition: p, weight: min(largest, loadBytes)}
	t.bytes += p.bytes()
	for _, base := range []int64{exitBase, entranceBase} { // No entrance is ever without its exit.
		file, err := os.Create(p.segmentPath(base))
		if err != nil {
			return err
		}
		if err := errors.Join(file.Truncate(1), file.Close()); err != nil { // A hole takes no room on the disk.
			return err
		}
	}
	s.Segments = slices.Concat([]snapshotSegment{{entranceBase, 1}}, s.Segments, []snapshotSegment{{exitBase, 1}})
	return nil
}

// pass takes a warning of kfake's, and reports whether it was about one of the two segments.
func (t *turnstile) pass(format string, args []any) bool {
	if format != strayBytesFormat {
		return false
	}
	ticket := t.waiting[partitionID{args[0].(string), args[1].(int32)}]
	if ticket == nil {
		return false
	}
	switch args[2].(int64) {
	case entranceBase:
		// A partition that fails to load never reaches its exit. The others wait only as long as a slow disk needs.
		const slowBytesPerSecond = 10 << 20
		patience := time.Minute + time.Duration(t.bytes/slowBytesPerSecond)*time.Second
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		ticket.admitted = t.room.Acquire(ctx, ticket.weight) == nil
	case exitBase:
		if ticket.admitted {
			t.room.Release(ticket.weight)
		}
	default:
		return false
	}
	return true
}

// remove takes the segments out again, once kfake has loaded the log.
func (t *turnstile) remove() (err error) {
	for _, ticket := range t.waiting {
		err = errors.Join(err, ticket.partition.remove(entranceBase), ticket.partition.remove(exitBase))
	}
	return err
}

// removeTurnstile takes out the segments that a crash left.
func (p *partition) removeTurnstile() (err error) {
	p.segments = slices.DeleteFunc(p.segments, func(s segment) bool {
		if s.base != entranceBase && s.base != exitBase {
			return false
		}
		err = errors.Join(err, p.remove(s.base))
		return true
	})
	return err
}
