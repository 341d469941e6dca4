package realtime

import (
	"fmt"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// leases describes those that a partition holds, in order, without the probes.
func (c *testCluster) leases(partition int32) (described []string) {
	actions := map[liveproto.Action]string{
		liveproto.Add:    "add",
		liveproto.Remove: "remove",
		liveproto.Begin:  "begin",
		liveproto.End:    "end",
	}
	for _, record := range c.records(kafka.EventsByTopic) {
		items, err := keyed.Items(record)
		must(c.t, err)
		for _, item := range items {
			lease, isLease := liveproto.ReadLease(item.Data)
			isProbe := lease.Action == liveproto.Add && len(lease.Topics) == 0
			if record.Partition == partition && isLease && !isProbe {
				described = append(described, fmt.Sprint(actions[lease.Action], lease.Topics))
			}
		}
	}
	return described
}

func TestLeasesFollowATopicsFirstAndLastSubscriberAndAreRenewed(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		brief := topicIn(0, "brief")
		lasting := topicIn(0, "lasting")
		first := frontend.connect(brief)
		second := frontend.connect(brief)
		first.close()
		pass(checkEvery)
		frontend.connect(lasting)
		second.close()
		pass(liveproto.RenewEvery)

		want := []string{
			"begin[]", "end[]",
			"add[" + brief + "]", "add[" + lasting + "]", "remove[" + brief + "]",
			"begin[]", "add[" + lasting + "]", "end[]",
		}
		if got := cluster.leases(0); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		if err := frontend.frontend.Ready(); err != nil {
			t.Error(err)
		}
	})
}

func TestAStreamIsConnectedOnlyOnceItsLeaseHasComeBack(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		frontend.frames.shut()
		client := frontend.dial(overSocket, url.Values{"topic": {"a"}})
		pass(time.Second)
		if client.isAnswered() {
			t.Fatal("the stream has opened while nothing comes from the dispatcher")
		}
		frontend.frames.open()
		client.expectConnected()
		cluster.publish("a", "first")
		client.expect("first")
	})
}

func TestAFrontendThatIsCutOffIsNotReadyAndThenCatchesUp(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		client := frontend.connect("a")
		cluster.publish("a", "before")
		frontend.frames.shut()
		cluster.publish("a", "during")
		pass(stuckAfter + time.Second)
		if frontend.frontend.Ready() == nil {
			t.Error("it is ready while no lease comes back")
		}

		frontend.frames.open()
		client.expect("before", "during")
		await(t, "it is ready again", func() bool { return frontend.frontend.Ready() == nil })
	})
}

func TestAFrontendThatHasMissedEventsForGoodResetsTheirSubscribers(t *testing.T) {
	withCluster(t, func(_ *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		affected := []string{topicIn(0, "a"), topicIn(0, "b")}
		client := frontend.connect(affected...)
		spared := frontend.connect(topicIn(1, "c"))
		frontend.frames.shut()
		cluster.publish(affected[0], "gone")
		pass(testRetention + 2*maxSilence)
		frontend.frames.open()

		client.expectKind(transport.Reset)
		cluster.publish(affected[0], "after")
		cluster.publish(topicIn(1, "c"), "after")
		client.expect("after")
		spared.expect("after")
	})
}

func TestALeaseThatLandsBehindTheFrontendShowsThatKafkaHasLostEvents(t *testing.T) {
	withCluster(t, func(_ *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		topic := topicIn(0, "a")
		client := frontend.connect(topic)
		// The frontend has got to a position that the partition no longer has, and hears no more of its dispatcher.
		frontend.frames.shut()
		frontend.frontend.listeners.receive(0, liveproto.Frame{Position: 1 << 40})

		client.expectKind(transport.Reset)
		frontend.frames.open()
		cluster.publish(topic, "after")
		client.expect("after")
	})
}
