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

// A loadLimiter bounds the memory that kfake takes to load the log.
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
type loadLimiter struct {
	room *semaphore.Weighted
	// permits has the large partitions, and bytes is their size together. Neither changes once kfake is loading.
	permits map[partitionID]*permit
	bytes   int64
}

// A permit is one partition's share of the room. While kfake loads, only that partition's goroutine touches it.
type permit struct {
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

func newLoadLimiter() *loadLimiter {
	return &loadLimiter{room: semaphore.NewWeighted(loadBytes), permits: make(map[partitionID]*permit)}
}

// install puts the two segments in a partition that needs them, and in its snapshot.
func (l *loadLimiter) install(p *partition, s *snapshot) error {
	if p.bytes() <= smallPartitionBytes {
		return nil
	}
	var largest int64
	for _, segment := range p.segments {
		largest = max(largest, segment.size)
	}
	l.permits[p.id] = &permit{partition: p, weight: min(largest, loadBytes)}
	l.bytes += p.bytes()
	for _, base := range []int64{exitBase, entranceBase} { // No entrance is ever without its exit.
		file, err := os.Create(p.segmentPath(base))
		if err != nil {
			return err
		}
		err = file.Truncate(1) // A hole takes no room on the disk.
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	s.Segments = slices.Insert(s.Segments, 0, snapshotSegment{Base: entranceBase, Size: 1})
	s.Segments = append(s.Segments, snapshotSegment{Base: exitBase, Size: 1})
	return nil
}

// pass takes a warning of kfake's, and reports whether it was about one of the two segments.
func (l *loadLimiter) pass(format string, args []any) bool {
	if format != strayBytesFormat {
		return false
	}
	permit := l.permits[partitionID{topic: args[0].(string), number: args[1].(int32)}]
	if permit == nil {
		return false
	}
	switch args[2].(int64) {
	case entranceBase:
		// A partition that fails to load never reaches its exit. The others wait only as long as a slow disk needs.
		const slowBytesPerSecond = 10 << 20
		timeout := time.Minute + time.Duration(l.bytes/slowBytesPerSecond)*time.Second
		ctx, cancel := context.WithTimeout(context.Background(), timeout)
		defer cancel()
		permit.admitted = l.room.Acquire(ctx, permit.weight) == nil
	case exitBase:
		if permit.admitted {
			l.room.Release(permit.weight)
		}
	default:
		return false
	}
	return true
}

// remove takes the segments out again, once kfake has loaded the log.
func (l *loadLimiter) remove() (err error) {
	for _, permit := range l.permits {
		err = errors.Join(err, permit.partition.remove(entranceBase), permit.partition.remove(exitBase))
	}
	return err
}

// removeLimiterSegments takes out the segments that a crash left.
func (p *partition) removeLimiterSegments() (err error) {
	isLimiters := func(s segment) bool { return s.base == entranceBase || s.base == exitBase }
	for _, s := range p.segments {
		if isLimiters(s) {
			err = errors.Join(err, p.remove(s.base))
		}
	}
	p.segments = slices.DeleteFunc(p.segments, isLimiters)
	return err
}
