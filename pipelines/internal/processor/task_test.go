package processor

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// A steppedTask is a task on the real client, which the test advances itself, with all that the task has told it.
type steppedTask struct {
	*Task[*recorder]
	cluster *testCluster
	// latest is the processor that the task has made last.
	latest     *recorder
	probe      *Probe
	trouble    error
	unreadable []string // Topics.
}

func (c *testCluster) newTask(partition int32) *steppedTask {
	task := &steppedTask{cluster: c}
	task.Task = NewTask(TaskConfig[*recorder]{
		Group:     runnerGroup,
		Partition: partition,
		Input:     inputTopic,
		Changelog: changelogTopic,
		Tick:      tick,
		New: func(start Start) *recorder {
			task.latest = newRecorder(start)
			return task.latest
		},
		Client:        &kafkaClient{cluster: c.kafka, producer: c.producer, group: runnerGroup, partition: partition},
		Now:           c.clock.Now,
		Log:           c.log,
		LatestProbe:   func() *Probe { return task.probe },
		OnReadyChange: func() {},
		OnTrouble:     func(err error) { task.trouble = err },
		OnUnreadable:  func(topic string) { task.unreadable = append(task.unreadable, topic) },
	})
	c.t.Cleanup(task.Close)
	return task
}

// advanceTo takes one step, which must lead to some state.
func (s *steppedTask) advanceTo(want State) {
	s.cluster.t.Helper()
	s.cluster.must(s.Advance(s.cluster.ctx))
	s.expectState(want)
}

func (s *steppedTask) expectState(want State) {
	s.cluster.t.Helper()
	if got := s.State(); got != want {
		s.cluster.t.Fatalf("the task is %v, want %v", got, want)
	}
}

// runTo takes one step, and more until the task is running and has processed its input up to an offset.
func (s *steppedTask) runTo(offset int64) {
	s.cluster.t.Helper()
	for {
		s.cluster.must(s.Advance(s.cluster.ctx))
		if s.State() == Running && s.latest.moment.Offset >= offset {
			return
		}
	}
}

// runToFailure steps until the task fails, and returns why.
// It gives up if the task gets past an offset of its input instead.
func (s *steppedTask) runToFailure(offset int64) error {
	s.cluster.t.Helper()
	for {
		if err := s.Advance(s.cluster.ctx); err != nil {
			s.cluster.must(s.cluster.ctx.Err())
			return err
		}
		if s.State() == Running && s.latest.moment.Offset > offset {
			s.cluster.t.Fatalf("the task has got past offset %d, and not failed", offset)
		}
	}
}

func (s *steppedTask) expectProgress(want int64) {
	s.cluster.t.Helper()
	if progress, _ := s.Progress(); progress.From != want {
		s.cluster.t.Fatalf("the task would commit %d, want %d", progress.From, want)
	}
}

func (s *steppedTask) answers() bool { return s.With(func(*recorder) {}) }

// commit commits for a group that has no members.
func (c *testCluster) commit(group, topic string, partition int32, offset int64) {
	c.t.Helper()
	var offsets kadm.Offsets
	offsets.AddOffset(topic, partition, offset, -1)
	c.must(kadm.NewClient(c.producer).CommitAllOffsets(c.ctx, group, offsets))
}

func TestATaskRestoresItsOwnPartitionAndStartsAtTheCommit(t *testing.T) {
	c := newTestCluster(t)
	c.write(changelogTopic, 0, "another's")
	c.send(0, "another's")
	c.write(changelogTopic, 1, "a", "b")
	c.send(1, "a", "b", "c", "d")
	c.commit(runnerGroup, inputTopic, 1, 2)

	task := c.newTask(1)
	task.expectState(Created)
	task.advanceTo(Restoring)
	if want := (Start{Partition: 1, From: 2, End: 4}); task.latest.start != want {
		t.Errorf("the processor starts at %+v, want %+v", task.latest.start, want)
	}
	task.advanceTo(CatchingUp)
	c.expect("restored", task.latest.restored, "a", "b")
	if _, ok := task.Progress(); ok || task.answers() {
		t.Error("a task that has processed nothing has a commit or answers")
	}

	task.runTo(4)
	c.expect("processed", task.latest.processed, "c", "d")
	c.expect("the changelog", c.values(changelogTopic, 1), "a", "b", "c", "d")
	c.expect("the output", c.values(outputTopic, 1), "c", "d")
	task.expectProgress(4)
}

func TestATaskIsCatchingUpUntilItHasReachedTheEndOfItsInput(t *testing.T) {
	c := newTestCluster(t)
	c.send(0, "a")
	// The client waits this error out, so to the task it is an input that is slow to come.
	slow := c.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.NotLeaderForPartition, Count: -1})
	task := c.newTask(0)
	task.advanceTo(Restoring)
	task.advanceTo(CatchingUp)
	task.advanceTo(CatchingUp)
	if task.answers() {
		t.Error("a task answers that has yet to catch up")
	}
	slow.Remove()
	task.runTo(1)
	if !task.answers() {
		t.Error("a task that has caught up does not answer")
	}
}

func TestAnItemIsCommittedOnlyOnceItsOutputIsWritten(t *testing.T) {
	c := newTestCluster(t)
	c.send(2, "a")
	task := c.newTask(2)
	task.runTo(1)
	c.send(2, "b")
	denial := c.broker.Fault(kfake.Fault{
		Keys:  []kmsg.Key{kmsg.Produce},
		Topic: outputTopic,
		Err:   kerr.TopicAuthorizationFailed,
		Count: -1,
	})
	stop := c.start(func(ctx context.Context) error {
		for ctx.Err() == nil {
			_ = task.Advance(ctx) // It fails when it is stopped.
		}
		return nil
	})
	c.await("the trouble", func() bool { return c.kafka.Troubles().Raised()["writes_runner"] != "" })
	task.expectProgress(1)
	if !task.answers() {
		t.Error("the task does not answer while its write waits")
	}
	stop()
	task.expectProgress(1)
	denial.Remove()

	c.commit(runnerGroup, inputTopic, 2, 1)
	successor := c.newTask(2)
	successor.runTo(2)
	c.expect("delivered again", successor.latest.processed, "b")
	// The write that was given up may have landed just after the denial ended.
	c.expect("the output", slices.Compact(c.values(outputTopic, 2)), "a", "b")
}

func TestADisplacedTaskForwardsNothingAndRestoresAgain(t *testing.T) {
	c := newTestCluster(t)
	zombie := c.newTask(1)
	zombie.runTo(0)
	c.send(1, "a")
	owner := c.newTask(1)
	owner.runTo(1)
	c.commit(runnerGroup, inputTopic, 1, 1)

	if err := zombie.runToFailure(0); !errors.Is(err, ErrDisplaced) {
		t.Fatalf("the zombie has failed with %v", err)
	}
	zombie.expectState(Failed)
	zombie.expectProgress(0)
	if zombie.answers() || zombie.trouble != nil {
		t.Errorf("the zombie still answers, or has the trouble %v", zombie.trouble)
	}
	c.expect("the output", c.values(outputTopic, 1), "a")

	// The zombie's record is in the changelog all the same, and displaces the owner once.
	c.send(1, "b")
	if err := owner.runToFailure(1); !errors.Is(err, ErrDisplaced) {
		t.Fatalf("the owner has failed with %v", err)
	}
	owner.runTo(2)
	c.expect("restored", owner.latest.restored, "a", "a", "b")
	c.expect("the output", c.values(outputTopic, 1), "a", "b")
}

func TestATaskWhoseChangelogIsLostReportsThatAndRestoresAgain(t *testing.T) {
	c := newTestCluster(t)
	c.send(0, "a", "b")
	task := c.newTask(0)
	task.runTo(2)
	c.recreate(changelogTopic)
	c.send(0, "c")
	if loss, ok := errors.AsType[*kafka.Loss](task.runToFailure(2)); !ok || loss.Topic != changelogTopic {
		t.Fatalf("the task has failed with the loss %v", loss)
	}
	if lost := c.counted(c.kafka.Losses()); lost != 2 {
		t.Errorf("%v offsets are reported as lost, want 2", lost)
	}
	c.expect("the output", c.values(outputTopic, 0), "a", "b")
}

func TestATaskThatWasFrozenInAPollWritesNothing(t *testing.T) {
	c := newTestCluster(t)
	task := c.newTask(0)
	task.runTo(0)
	c.send(0, "a")
	c.clock.setDrift(kafka.SessionTimeout)
	if err := task.runToFailure(0); !errors.Is(err, errFrozen) {
		t.Fatalf("the task has failed with %v", err)
	}
	c.expect("the changelog", c.values(changelogTopic, 0))

	c.clock.setDrift(0)
	task.runTo(1)
	c.expect("the output", c.values(outputTopic, 0), "a")
}

func TestATaskReadsAnInputThatIsCreatedAnewFromItsStart(t *testing.T) {
	c := newTestCluster(t)
	c.send(0, "a", "b")
	task := c.newTask(0)
	task.runTo(2)
	c.recreate(inputTopic)
	c.send(0, "x", "y", "z")
	if loss, ok := errors.AsType[*kafka.Loss](task.runToFailure(2)); !ok || !loss.Reused {
		t.Fatalf("the task has failed with the loss %v", loss)
	}
	// The group has no commit, so only the task's own bookmark shows the loss.
	c.await("the client to learn the topic's new id", func() bool { return task.Advance(c.ctx) == nil })
	task.runTo(3)
	if want := (Start{From: 0, End: 3, Reused: 2}); task.latest.start != want {
		t.Errorf("the processor starts at %+v, want %+v", task.latest.start, want)
	}
	c.expect("processed", task.latest.processed, "x", "y", "z")
}

func TestTheChangelogIsTrimmedNowAndThen(t *testing.T) {
	c := newTestCluster(t)
	c.send(0, "a", "b", "c")
	task := c.newTask(0)
	task.runTo(3)
	task.latest.trimBefore = 1
	task.advanceTo(Running)
	task.latest.trimBefore = 2
	task.advanceTo(Running)
	c.expect("the changelog", c.values(changelogTopic, 0), "b", "c")
	c.clock.advance(trimEvery)
	task.advanceTo(Running)
	c.expect("the changelog", c.values(changelogTopic, 0), "c")
}

func TestWhatCannotBeReadIsCountedAndSkipped(t *testing.T) {
	c := newTestCluster(t)
	c.write(changelogTopic, 0, "old", "damaged", "older")
	c.write(inputTopic, 0, `{"a stray":"record"}`)
	batch := keyed.NewBatch(inputTopic, partitions)
	for _, item := range []string{"a", "damaged", "b"} {
		batch.AddTo(0, keyed.Origin{}, []byte(item))
	}
	c.write(inputTopic, 0, string(batch.Records()[0].Value))

	task := c.newTask(0)
	task.runTo(2)
	c.expect("restored", task.latest.restored, "old", "older")
	c.expect("processed", task.latest.processed, "a", "b")
	c.expect("counted", task.unreadable, changelogTopic, inputTopic, inputTopic)
	task.expectProgress(2)
}

func TestALaterFormatBlocksItsPartitionUntilTheRecordIsDeleted(t *testing.T) {
	for _, topic := range []string{inputTopic, changelogTopic} {
		t.Run(topic, func(t *testing.T) {
			c := newTestCluster(t)
			c.write(topic, 1, laterFormat)
			c.send(1, "behind it")
			task := c.newTask(1)
			err := task.runToFailure(0)
			if !strings.Contains(err.Error(), "offset 0 of "+topic+"/1") || task.trouble == nil {
				t.Fatalf("the task has failed with %v, and has the trouble %v", err, task.trouble)
			}
			if err := task.Advance(c.ctx); err == nil {
				t.Fatal("the task goes on while the record is there")
			}
			task.expectState(Blocked)
			task.expectProgress(0)
			c.expect("the output", c.values(outputTopic, 1))

			c.must(c.broker.DeleteRecords(topic, 1, 1))
			task.advanceTo(Created)
			task.runTo(1)
			c.expect("the output", c.values(outputTopic, 1), "behind it")
			if task.trouble != nil {
				t.Errorf("the trouble is still %v", task.trouble)
			}
		})
	}
}

func TestALookbackIsAtLeastItsSpanBehindAndNotMuchMore(t *testing.T) {
	lookback := Lookback{Span: samplesPerSpan * 2 * time.Second}
	span := int64(lookback.Span.Seconds())
	for second := range 3 * span {
		got := lookback.Offset(Moment{Now: time.Unix(second, 0), Offset: second})
		if latest := max(second-span, 0); got > latest || got < latest-2 {
			t.Fatalf("after %d s of one record a second it is at %d", second, got)
		}
	}
	if n := len(lookback.samples); n > samplesPerSpan+2 {
		t.Errorf("it has %d samples", n)
	}
}
