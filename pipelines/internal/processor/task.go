package processor

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A TaskConfig is all that a [Task] knows of the world. Every function in it must be set.
type TaskConfig[P Processor] struct {
	// Group names the task's consumer group in the log.
	Group     string
	Partition int32
	// Input and Changelog are the full names of topics. There may be no changelog.
	Input, Changelog string
	// Tick is the longest that a poll waits for records.
	Tick time.Duration
	New  func(Start) P
	// Inherited is how far an earlier task of this partition in this process had read, if there was one.
	Inherited kafka.Bookmark

	Client Client
	Now    func() time.Time
	Log    *slog.Logger
	// LatestProbe returns the newest probe that has come through the shuffle, or nil.
	LatestProbe func() *Probe

	// OnReadyChange is called, with no lock held, when the task has entered or left the state [Running].
	OnReadyChange func()
	// OnTrouble is told why the task can't run, and gets nil when that is over.
	OnTrouble func(error)
	// OnUnreadable is called for each record or item that is skipped.
	OnUnreadable func(topic string)
}

// A Task runs the processor of one partition. It never mends a processor. Whenever it can't vouch for one, it drops
// it and restores another from Kafka, just as a node would after a crash.
//
// A task has no goroutine and no timer. Its owner calls [Task.Advance] again and again, and at last [Task.Close],
// all from one goroutine. Any goroutine may call the other methods.
type Task[P Processor] struct {
	config TaskConfig[P]
	state  atomic.Int32

	// mu keeps queries from the processor while it is replaced, processes items or is punctuated. It is never held
	// during I/O, so queries are answered while a write waits for Kafka. A restore needs no lock, since queries
	// are refused in that state.
	mu        sync.Mutex
	processor P

	// progressMu guards what the runner reads for its commits.
	progressMu sync.Mutex
	progress   kafka.Resumption
	// hasProgress is set once the progress is this task's own, and not what it has inherited.
	hasProgress bool

	// The other fields belong to the owner's goroutine.

	// run is what lives and dies with the current processor.
	run processorRun
	// blocker is the record that the task has stopped at, while it is Blocked.
	blocker *laterFormatError
	// lastTrim is when the task last trimmed the changelog, and lastWarning when it last logged a skipped record.
	lastTrim, lastWarning time.Time
}

// A processorRun is where one processor stands in its topics.
type processorRun struct {
	start Start
	input Follower
	// offset is the next of the input, and changelogEnd the next of the changelog.
	offset, changelogEnd int64
	// commit is what a successor would resume from. Its bookmark is the furthest that any processor has read.
	commit    kafka.Resumption
	watermark watermark
	// trimmedBefore is the offset up to which the changelog has been trimmed.
	trimmedBefore int64
	// pollWait is how long the next poll may wait for records.
	pollWait time.Duration
}

// NewTask returns a task in the state [Created].
func NewTask[P Processor](config TaskConfig[P]) *Task[P] {
	return &Task[P]{config: config, progress: kafka.Resumption{Read: config.Inherited}}
}

// State returns the state that the task is in.
func (t *Task[P]) State() State { return State(t.state.Load()) }

// Progress returns what the group should commit for the partition. Until the task has written its first output,
// ok is false, and the progress has only the inherited bookmark.
func (t *Task[P]) Progress() (progress kafka.Resumption, ok bool) {
	t.progressMu.Lock()
	defer t.progressMu.Unlock()
	return t.progress, t.hasProgress
}

// With calls use with the processor if the task is [Running], and reports whether it did.
// The task waits meanwhile, so use must not block.
func (t *Task[P]) With(use func(P)) bool {
	if t.State() != Running {
		return false // There is no need to wait for a processor that is busy catching up.
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.State() != Running {
		return false
	}
	use(t.processor)
	return true
}

// Advance does the work of the task's state once. If it returns an error, the task is [Failed] or [Blocked] and has
// reported why. The owner should then pause before it calls again.
func (t *Task[P]) Advance(ctx context.Context) error {
	var err error
	switch t.State() {
	case Created, Failed:
		err = t.create(ctx)
	case Restoring:
		err = t.restore(ctx)
	case CatchingUp, Running:
		err = t.runOnce(ctx)
	case Blocked:
		return t.checkBlocker(ctx)
	case Closed:
		panic("processor: a task is advanced after it was closed")
	}
	if err != nil {
		t.fail(ctx, err)
	}
	return err
}

// Close ends the task. It writes nothing, since the partition may have another owner by now.
func (t *Task[P]) Close() {
	t.setState(Closed)
	t.closeInput()
	t.config.OnTrouble(nil)
}

func (t *Task[P]) setState(next State) {
	wasReady := State(t.state.Swap(int32(next))) == Running
	isReady := next == Running
	if isReady == wasReady {
		return
	}
	if isReady {
		t.config.OnTrouble(nil)
	}
	t.config.OnReadyChange()
}

func (t *Task[P]) closeInput() {
	if t.run.input != nil {
		t.run.input.Close()
		t.run.input = nil
	}
}

// fail drops the processor, and reports why unless the task is only being stopped.
func (t *Task[P]) fail(ctx context.Context, err error) {
	if blocker, ok := errors.AsType[*laterFormatError](err); ok {
		t.blocker = blocker
		t.setState(Blocked)
	} else {
		t.setState(Failed)
	}
	t.closeInput()
	if ctx.Err() != nil {
		return
	}
	t.config.Log.Warn("restoring a partition again",
		"group", t.config.Group, "partition", t.config.Partition, "reason", err)
	if !isMendedByRestoring(err) {
		t.config.OnTrouble(err)
	}
}

// isMendedByRestoring reports whether a new processor is all that an error calls for, so that no operator is needed.
func isMendedByRestoring(err error) bool {
	if loss, ok := errors.AsType[*kafka.Loss](err); ok && loss.Reused {
		return true
	}
	return errors.Is(err, ErrDisplaced) || errors.Is(err, errFrozen)
}

// runOnce polls the input, gives the records to the processor, and writes its output. Only then does the progress
// move, so a commit never covers an item whose effect a crash could still lose.
func (t *Task[P]) runOnce(ctx context.Context) error {
	if t.State() == CatchingUp {
		t.run.watermark.noteDisruption(t.config.Now())
	}
	records, now, err := t.poll(ctx)
	if err != nil {
		return err
	}
	out, err := t.process(records, now)
	if err != nil {
		return err
	}
	if t.run.offset >= t.run.start.End {
		t.setState(Running)
	}
	if err := t.write(ctx, out, now); err != nil {
		return err
	}
	t.noteProgress(out.ResumeFrom)
	t.run.pollWait = t.config.Tick
	if len(out.Changes) > 0 {
		t.run.pollWait = 0 // A processor bounds the size of its output, so it may have more.
	}
	return nil
}

// process gives the processor the records of one poll, and then punctuates it.
func (t *Task[P]) process(records []*kgo.Record, now time.Time) (Output, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, record := range records {
		if err := t.processRecord(record, now); err != nil {
			return Output{}, err
		}
		t.run.offset = record.Offset + 1
	}
	t.run.watermark.advance(t.config.LatestProbe(), t.config.Partition, t.run.offset)
	return t.processor.Punctuate(Moment{
		Now:          now,
		Watermark:    t.run.watermark.time,
		Disrupted:    t.run.watermark.disrupted,
		Offset:       t.run.offset,
		ChangelogEnd: t.run.changelogEnd,
	}), nil
}

func (t *Task[P]) processRecord(record *kgo.Record, now time.Time) error {
	if kafka.IsMarker(record) {
		return nil
	}
	items, err := keyed.Items(record)
	if err != nil {
		return t.skipOrBlock(record, err)
	}
	for _, item := range items {
		unreadable := t.processor.Process(item, now)
		if unreadable == nil {
			continue
		}
		if err := t.skipOrBlock(record, unreadable); err != nil {
			return err
		}
	}
	return nil
}

// noteProgress publishes what may be committed, now that an output has been written.
func (t *Task[P]) noteProgress(resumeFrom int64) {
	commit := &t.run.commit
	commit.From = max(commit.From, resumeFrom)
	// While a processor reads some records again, the bookmark stays where an earlier processor left it.
	if read := t.run.input.Bookmark(); read.Next >= commit.Read.Next && !read.Time().IsZero() {
		commit.Read = read
	}
	t.progressMu.Lock()
	defer t.progressMu.Unlock()
	t.progress = *commit
	t.hasProgress = true
}
