package processor

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/kafka"
)

var upstream = &Upstream{Group: shuffleGroup, Topics: func() []string { return []string{sourceTopic} }}

func (s *steppedTask) expectWatermark(want time.Time) {
	s.cluster.t.Helper()
	if got := s.latest.moment.Watermark; !got.Equal(want) {
		s.cluster.t.Fatalf("the watermark is %v, want %v", got, want)
	}
}

func TestTheWatermarkOfATaskThatIsAlwaysBehindMovesButNeverPassesAnItem(t *testing.T) {
	c := newTestCluster(t)
	task := c.newTask(1)
	task.runTo(0)
	task.expectWatermark(time.Time{})

	// Each probe has one more record before it than the task has been given, in this partition alone.
	var previous time.Time
	for offset := range int64(3) {
		at := c.clock.advance(time.Minute)
		task.probe = &Probe{At: at, Ends: kafka.Offsets{0: 0, 1: offset + 1, 2: 0}}
		if offset > 0 {
			c.send(1, "item")
		}
		task.runTo(offset)
		task.expectWatermark(previous)
		previous = at
	}
}

func TestAProcessorIsToldOfRestartsAndOutages(t *testing.T) {
	c := newTestCluster(t)
	started := c.clock.Now()
	task := c.newTask(0)
	task.runTo(0)
	task.probe = &Probe{At: c.clock.advance(time.Minute)}
	task.runTo(0)
	if got := task.latest.moment.Disrupted; !got.Equal(started) {
		t.Errorf("the last disruption was at %v, want the start at %v", got, started)
	}

	probing := &prober{cluster: c.kafka, upstream: upstream, keyedTopic: inputTopic, every: tick, now: c.clock.Now}
	expectDisruptedAt := func(want time.Time) {
		t.Helper()
		task.probe = probing.latest.Load()
		task.runTo(0)
		if got := task.latest.moment.Disrupted; !got.Equal(want) {
			t.Fatalf("the last disruption was at %v, want %v", got, want)
		}
	}
	outage := c.clock.advance(time.Minute)
	denial := c.broker.Fault(kfake.Fault{
		Keys:  []kmsg.Key{kmsg.ListOffsets},
		Err:   kerr.TopicAuthorizationFailed,
		Count: -1,
	})
	probing.probe(c.ctx, outage)
	denial.Remove()
	if probe := probing.latest.Load(); probe != nil {
		t.Fatalf("%+v has come through an outage", probe)
	}
	probing.probe(c.ctx, c.clock.advance(time.Minute))
	expectDisruptedAt(outage)

	frozen := c.clock.Now()
	thawed := c.clock.advance(time.Minute)
	probing.probe(c.ctx, frozen)
	expectDisruptedAt(thawed)
}

func TestTheWatermarkStandsStillWhileTheShuffleLags(t *testing.T) {
	c := newTestCluster(t)
	node := c.node("a")
	var lagging atomic.Bool
	caughtUp := make(chan struct{})
	shuffle := c.newShuffle(node)
	shuffle.Admit = func(ctx context.Context, _ kgo.Fetches) bool {
		if !lagging.Load() {
			return true
		}
		select {
		case <-caughtUp:
			return true
		case <-ctx.Done():
			return false
		}
	}
	c.start(func(ctx context.Context) error { return shuffle.Run(ctx, sourceTopic) })
	runner := newRunner(node)
	runner.Upstream = upstream
	c.start(runner.Run)

	// passed returns how many partitions' watermarks have reached a time, and what those have processed.
	passed := func(at time.Time) (count int, processed []string) {
		for partition := range int32(partitions) {
			runner.With(partition, func(r *recorder) {
				if !r.moment.Watermark.Before(at) {
					count++
					processed = append(processed, r.processed...)
				}
			})
		}
		return count, processed
	}
	awaitWatermark := func(at time.Time) (processed []string) {
		t.Helper()
		c.await("the watermark", func() bool {
			var count int
			count, processed = passed(at)
			return count == partitions
		})
		return processed
	}
	// The clock moves in small steps, since a task would take a large one for a freeze and drop its processor.
	idle := c.clock.advance(time.Second)
	awaitWatermark(idle) // It moves though the topics are idle.

	lagging.Store(true)
	c.write(sourceTopic, 2, "late")
	written := c.clock.advance(time.Second)
	asked := c.broker.Fault(kfake.Fault{
		Keys:    []kmsg.Key{kmsg.OffsetFetch},
		Group:   shuffleGroup,
		Observe: true,
		Count:   -1,
	})
	c.await("the prober to have asked for the commits many times", func() bool {
		if count, _ := passed(written); count > 0 {
			t.Fatal("a watermark has passed a record that the shuffle has yet to copy")
		}
		running, _ := passed(idle)
		return running == partitions && asked.Hits() >= 25
	})

	close(caughtUp)
	if processed := awaitWatermark(written); !slices.Contains(processed, "late") {
		t.Errorf("the watermarks have passed the record, and only %q are processed", processed)
	}
}
