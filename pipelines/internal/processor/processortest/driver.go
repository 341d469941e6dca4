// Package processortest runs processors in the real [processor.Task], over topics in memory.
//
// Only Kafka and the clock are stand-ins. Restoring, fencing, the watermark and the choice of what to commit are the
// runtime's own. Nothing here starts a goroutine, waits or takes a lock: a test steps each [Driver] itself, so it
// decides every interleaving, and thousands of crashes take a moment.
package processortest

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// T is the part of a test that a driver needs. Both testing and rapid have it.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A Stage names a processor's topics, and makes it.
type Stage[P processor.Processor] struct {
	Input, Changelog string
	New              func(processor.Start) P
}

// Faults are what goes wrong for one driver. A test may change them between steps.
type Faults struct {
	// Lagging makes polls return nothing, though the input has records.
	Lagging bool
	// BeforeWrite, if not nil, is called before each record is written. If it returns false, the process crashes there.
	// If it steps other drivers, then this process was frozen in the middle of its write while they ran.
	BeforeWrite func() (survives bool)
}

// A Driver stands for one process that runs the task of one partition. Two drivers of the same partition are an owner
// and a zombie. A driver fails the test if its task meets a record that it can't read, or has a trouble.
type Driver[P processor.Processor] struct {
	Faults Faults

	t         T
	broker    *Broker
	stage     Stage[P]
	partition int32
	task      *processor.Task[P]
	probe     *processor.Probe
}

// NewDriver returns a driver whose task has yet to take its first step.
func NewDriver[P processor.Processor](t T, broker *Broker, stage Stage[P], partition int32) *Driver[P] {
	d := &Driver[P]{t: t, broker: broker, stage: stage, partition: partition}
	d.Restart()
	return d
}

// Restart replaces the task as a crash would. Only what is in the broker remains.
func (d *Driver[P]) Restart() {
	d.probe = nil
	d.task = processor.NewTask(processor.TaskConfig[P]{
		Partition:     d.partition,
		Input:         d.stage.Input,
		Changelog:     d.stage.Changelog,
		New:           d.stage.New,
		Client:        &client{broker: d.broker, partition: d.partition, faults: &d.Faults},
		Now:           d.broker.now,
		Log:           slog.New(slog.DiscardHandler),
		LatestProbe:   func() *processor.Probe { return d.probe },
		OnReadyChange: func() {},
		OnTrouble: func(err error) {
			if err != nil && !errors.Is(err, errCrashed) {
				d.t.Fatalf("partition %d of %s can't run: %v", d.partition, d.stage.Input, err)
			}
		},
		OnUnreadable: func(topic string) {
			d.t.Fatalf("partition %d of %s has a record that can't be read", d.partition, topic)
		},
	})
}

// Probe tells the task that all that producers have written by now is in its input. Its watermark moves to the
// present once it has processed that. The argument is when Kafka was last away, or zero.
func (d *Driver[P]) Probe(disrupted time.Time) {
	end := d.broker.log(d.stage.Input, d.partition).end()
	d.probe = &processor.Probe{At: d.broker.now(), Ends: kafka.Offsets{d.partition: end}, Disrupted: disrupted}
}

// Step restores a processor if the task has none, and then takes it through one poll and the write of its output.
// It returns false if the task has crashed or dropped its processor. The next step then restores another.
func (d *Driver[P]) Step() bool {
	for {
		state := d.task.State()
		err := d.task.Advance(context.Background())
		if errors.Is(err, errCrashed) {
			d.Restart()
		}
		if err != nil {
			return false
		}
		if state == processor.CatchingUp || state == processor.Running {
			return true
		}
	}
}

// Commit commits the task's progress, as the partition's owner does now and then. Kafka refuses a zombie's commits.
func (d *Driver[P]) Commit() {
	if progress, ok := d.task.Progress(); ok {
		d.broker.log(d.stage.Input, d.partition).committed = progress
	}
}

// Processor returns the task's processor, which must have caught up.
func (d *Driver[P]) Processor() P {
	d.t.Helper()
	var current P
	if !d.task.With(func(p P) { current = p }) {
		d.t.Fatalf("partition %d of %s is %v", d.partition, d.stage.Input, d.task.State())
	}
	return current
}
