package processor

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/kafka"
)

func newRunner(node Environment) *Runner[*recorder] {
	return &Runner[*recorder]{
		Env:       node,
		Group:     runnerGroup,
		Input:     inputTopic,
		Changelog: changelogTopic,
		Tick:      tick,
		New:       newRecorder,
	}
}

// answering returns the partitions that a runner answers queries for.
func answering(runner *Runner[*recorder]) (owned []int32) {
	for partition := range int32(partitions) {
		if runner.With(partition, func(*recorder) {}) {
			owned = append(owned, partition)
		}
	}
	return owned
}

// announced returns the partitions that a runner's node tells the others it owns.
func announced(runner *Runner[*recorder]) []int32 {
	roster := runner.Env.Roster
	owned := roster.Find(roster.Name()).Owns[runnerGroup]
	return slices.Collect(owned.All())
}

// sendRound sends one item to each partition, and waits until the group has committed it.
func (c *testCluster) sendRound(round int64) {
	c.t.Helper()
	want := make(kafka.Offsets)
	for partition := range int32(partitions) {
		c.send(partition, fmt.Sprint(partition, "/", round))
		want[partition] = round + 1
	}
	c.await("the commits", func() bool {
		committed, err := c.kafka.Committed(c.ctx, runnerGroup, inputTopic)
		return err == nil && maps.Equal(committed, want)
	})
}

func TestPartitionsMoveBetweenRunnersWithTheirState(t *testing.T) {
	c := newTestCluster(t)
	first := newRunner(c.node("first"))
	if first.Ready() == nil {
		t.Error("a runner is ready before it has joined its group")
	}
	stopFirst := c.start(first.Run)
	c.sendRound(0)
	c.await("the first runner", func() bool { return first.Ready() == nil && len(announced(first)) == partitions })

	second := newRunner(c.node("second"))
	c.start(second.Run)
	c.await("each partition to have one owner", func() bool {
		owners := slices.Concat(answering(first), answering(second))
		slices.Sort(owners)
		return len(answering(second)) > 0 && slices.Equal(owners, []int32{0, 1, 2})
	})
	c.sendRound(1)
	c.await("the announcements", func() bool {
		return slices.Equal(announced(first), answering(first)) && slices.Equal(announced(second), answering(second))
	})

	stopFirst()
	if left := slices.Concat(answering(first), announced(first)); len(left) > 0 {
		t.Errorf("a runner that has stopped still has %v", left)
	}
	c.sendRound(2)
	for partition := range int32(partitions) {
		var state []string
		c.await("the second runner", func() bool {
			return second.With(partition, func(r *recorder) { state = slices.Concat(r.restored, r.processed) })
		})
		want := strings.Fields(fmt.Sprintf("%[1]d/0 %[1]d/1 %[1]d/2", partition))
		c.expect("the state", state, want...)
		c.expect("the output", c.values(outputTopic, partition), want...)
	}
}

func TestABlockedPartitionIsShownAndHoldsUpNoOther(t *testing.T) {
	c := newTestCluster(t)
	c.write(inputTopic, 1, laterFormat)
	c.write(inputTopic, 2, "stray")
	runner := newRunner(c.node("a"))
	c.start(runner.Run)
	trouble := func() string { return c.kafka.Troubles().Raised()["restoring_runner"] }
	c.await("the trouble", func() bool { return strings.Contains(trouble(), "can't run partition 1") })
	c.await("the others", func() bool { return slices.Equal(answering(runner), []int32{0, 2}) })
	if runner.Ready() == nil {
		t.Error("the runner is ready")
	}
	if skipped := c.counted(runner.unreadable); skipped != 1 {
		t.Errorf("%v records are counted as unreadable, want 1", skipped)
	}

	c.must(c.broker.DeleteRecords(inputTopic, 1, 1))
	c.await("the end of the trouble", func() bool { return trouble() == "" && runner.Ready() == nil })
}

func TestARunnerRefusesAChangelogWithOtherPartitionsThanItsInput(t *testing.T) {
	c := newTestCluster(t)
	runner := newRunner(c.node("a"))
	runner.Changelog = kafka.Nodes
	if err := runner.Run(c.ctx); err == nil || !strings.Contains(err.Error(), "has 1 partitions and must have 3") {
		t.Errorf("got %v", err)
	}
}
