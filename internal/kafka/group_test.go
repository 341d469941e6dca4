package kafka

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"
)

// A reader is a member of the group g that remembers what it has handled.
type reader struct {
	*testCluster
	stop func()

	mu      sync.Mutex
	handled []string
	refusal error // What its handler returns.
}

func (c *testCluster) join(m Membership) *reader {
	m.Group = "g"
	m.Instance = "i"
	m.Metrics = prometheus.NewRegistry()
	group, err := c.Join(m)
	c.must(err)
	ctx, cancel := context.WithCancel(c.t.Context())
	member := &reader{testCluster: c}
	var running sync.WaitGroup
	running.Go(func() {
		defer group.Leave()
		for ctx.Err() == nil {
			if err := group.Process(ctx, 1000, member.handle); err != nil {
				c.t.Errorf("the member has ended: %v", err)
				return
			}
		}
	})
	member.stop = func() {
		cancel()
		running.Wait()
	}
	c.t.Cleanup(member.stop)
	return member
}

func (r *reader) handle(_ context.Context, fetches kgo.Fetches) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.refusal != nil {
		return r.refusal
	}
	for record := range fetches.RecordsAll() {
		r.handled = append(r.handled, string(record.Value))
	}
	return nil
}

func (r *reader) refuse(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.refusal = err
}

// drain waits as a caller of /v1/sync does, and returns what has been handled since the last call.
func (r *reader) drain(topic string) []string {
	r.t.Helper()
	ends, err := r.AwaitEnds(r.context(), topic)
	r.must(err)
	r.must(r.AwaitRead(r.context(), "g", topic, ends))
	r.mu.Lock()
	defer r.mu.Unlock()
	handled := r.handled
	r.handled = nil
	return handled
}

func (r *reader) expect(topic string, want ...string) {
	r.t.Helper()
	if got := r.drain(topic); !slices.Equal(got, want) {
		r.t.Fatalf("handled %q, want %q", got, want)
	}
}

func (c *testCluster) expectLosses(want float64) {
	c.t.Helper()
	if got := c.losses(); got != want {
		c.t.Fatalf("%v offsets are reported as lost, want %v", got, want)
	}
}

var readsT = Membership{Topics: []string{"t"}, Idempotent: true}

func TestRecordsAtReusedOffsetsAreRead(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		refill  int
		running bool
	}{
		"a commit beyond the end":               {refill: 5},
		"a commit that the log has grown up to": {refill: 20},
		"a commit that the log has grown past":  {refill: 25},
		"a running member beyond the end":       {refill: 5, running: true},
		"a running member that is grown up to":  {refill: 20, running: true},
		"a running member that is grown past":   {refill: 25, running: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newTestCluster(t, kfake.SeedTopics(1, "t"))
			c.send("t", "kept")
			loseTail := c.saveLog()
			c.send("t", numbered("lost", 20)...)
			member := c.join(readsT)
			member.drain("t")
			if !tc.running {
				member.stop()
			}
			fresh := numbered("new", tc.refill)
			loseTail(fresh...)
			if !tc.running {
				brief, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
				defer cancel()
				if c.AwaitRead(brief, "g", "t", Offsets{0: 2}) == nil {
					t.Fatal("a record counts as read that nobody has read")
				}
				member = c.join(readsT)
			}
			member.expect("t", append([]string{"kept"}, fresh...)...)
			c.expectLosses(20)
		})
	}
}

func TestACommitWithNoBookmarkIsTakenUpUnlessItIsBeyondTheEnd(t *testing.T) {
	t.Parallel()
	for commit, want := range map[int64][]string{2: {"c"}, 50: {"a", "b", "c"}} {
		c := newTestCluster(t, kfake.SeedTopics(1, "t"))
		c.send("t", "a", "b", "c")
		var offsets kadm.Offsets
		offsets.Add(kadm.Offset{Topic: "t", At: commit, Metadata: "a member's id"})
		c.must(c.admin.CommitAllOffsets(c.context(), "g", offsets))
		_, lag, err := c.Progress(c.context(), "g", []string{"t"})
		c.must(err)
		if lag != int64(len(want)) {
			t.Errorf("with a commit of %d the lag is %d, want %d", commit, lag, len(want))
		}
		c.join(readsT).expect("t", want...)
		if reported := c.losses() > 0; reported != (commit == 50) {
			t.Errorf("with a commit of %d, %v offsets are reported as lost", commit, c.losses())
		}
	}
}

func TestAGroupThatIsNotIdempotentGoesBackOnlyNearToALoss(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t, kfake.SeedTopics(1, "t"))
	c.write([]*kgo.Record{{Topic: "t", Value: []byte("old"), Timestamp: time.Now().Add(-time.Hour)}})
	loseTail := c.saveLog()
	c.send("t", "lost")
	member := c.join(Membership{Topics: []string{"t"}})
	member.expect("t", "old", "lost")
	loseTail("new", "newer")
	member.expect("t", "new", "newer")
}

func TestANewLeaderTellsExactlyWhereToGoOn(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t, kfake.SeedTopics(1, "t"))
	c.send("t", "kept")
	loseTail := c.saveLog()
	c.send("t", "lost", "lost too")
	member := c.join(readsT)
	member.drain("t")
	member.stop()
	loseTail()
	c.must(c.broker.MoveTopicPartition("t", 0, 0))
	c.send("t", "a", "b", "c")
	c.join(readsT).expect("t", "a", "b", "c")
	c.expectLosses(2)
}

func TestCompactionAndRestartsAreNoLoss(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t)
	c.must(c.create(c.context(), Topic{Name: "t", Partitions: 1, Configs: Compacted()}))
	c.send("t", "a", "a", "b")
	member := c.join(readsT)
	member.expect("t", "a", "a", "b")
	c.send("t", "c", "d")
	member.expect("t", "c", "d")
	member.stop()
	c.send("t", "d", "e") // The first replaces the bookmark's record.
	c.broker.Compact()
	member = c.join(readsT)
	member.expect("t", "d", "e")
	c.restart(func() {})
	c.send("t", "f")
	member.expect("t", "f")
	c.expectLosses(0)
}

func TestATopicThatIsCreatedAnewIsReadFromItsStart(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		pattern string
		options []kfake.Opt
	}{
		"by name":           {pattern: "t"},
		"by pattern":        {pattern: "t*"},
		"without topic ids": {pattern: "t", options: []kfake.Opt{withoutTopicIDs}},
		// Kafka 2.8 names ids in its metadata, but not in a fetch.
		"with ids that a fetch lacks": {pattern: "t", options: []kfake.Opt{kfake.MaxVersions(kversion.V2_8_0())}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newTestCluster(t, append(tc.options, kfake.SeedTopics(1, "t", "t2"))...)
			c.send("t", numbered("old", 20)...)
			member := c.join(Membership{Topics: []string{tc.pattern, "t2"}})
			member.drain("t")
			deleted := time.Now()
			c.must(c.broker.DeleteTopic("t"))
			c.send("t2", "meanwhile")
			member.expect("t2", "meanwhile")
			c.await("as long as a real broker takes", func() bool { return time.Since(deleted) > quietGap })
			c.must(c.broker.CreateTopic("t", 1, nil))
			c.send("t", numbered("new", 25)...)
			// A member that reads the new topic before it learns of the new id then reads it again.
			handled := member.drain("t")
			want := numbered("new", 25)
			if len(handled) < len(want) || !slices.Equal(handled[len(handled)-len(want):], want) {
				t.Fatalf("handled %q, want %q", handled, want)
			}
			c.await("the member's next look at the topics", func() bool {
				return time.Since(deleted) > discoverEvery+time.Second || tc.options == nil
			})
			c.send("t", "last")
			if handled := member.drain("t"); !slices.Contains(handled, "last") {
				t.Fatalf("handled %q", handled)
			}
		})
	}
}

func TestRecordsThatExpireAlongWithTheCommitsAreReported(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		topic     string
		hasOutput bool
		want      float64
	}{
		"our own topic":                    {topic: Follows, want: 3},
		"a team's topic, after an outage":  {topic: "orders", hasOutput: true, want: 3},
		"a team's topic, in a new cluster": {topic: "orders"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newTestCluster(t, kfake.SeedTopics(1, tc.topic, "out"))
			if tc.hasOutput {
				c.send("out", "written earlier")
			}
			c.send(tc.topic, "a", "b", "c", "left")
			c.must(c.broker.DeleteRecords(tc.topic, 0, 3))
			m := Membership{Topics: []string{tc.topic}, Output: "out"}
			member := c.join(m)
			member.expect(tc.topic, "left")
			member.stop()
			c.send(tc.topic, "next")
			c.join(m).expect(tc.topic, "next")
			c.expectLosses(tc.want)
			if !strings.Contains(c.output.String(), "topic="+tc.topic) {
				t.Error("the log says nothing")
			}
		})
	}
}

func TestAGroupSurvivesAHandlerThatFailsAndAReadThatIsDenied(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t, kfake.SeedTopics(1, "t"))
	member := c.join(readsT)
	member.refuse(errors.Join(errors.New("write"), kerr.TopicAuthorizationFailed))
	c.send("t", "a", "b")
	c.await("the trouble", func() bool { return strings.Contains(c.trouble("stalled_g"), "check the ACLs") })
	member.refuse(nil)
	member.expect("t", "a", "b")

	denial := c.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.TopicAuthorizationFailed, Count: -1})
	c.await("the trouble", func() bool { return strings.Contains(c.trouble("stalled_g"), "read t/0") })
	c.send("t", "c")
	denial.Remove()
	member.expect("t", "c")
	c.await("its end", func() bool { return c.trouble("stalled_g") == "" })
}
