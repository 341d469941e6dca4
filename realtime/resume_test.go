package realtime

import (
	"net/http"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

func TestAResumeMissesAndRepeatsNothingAtTheSeam(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		frontend.connect("a") // Events for the topic reach the frontend all along.
		client := frontend.connect("a")
		cluster.publish("a", "had")
		client.expect("had")
		client.close()
		cluster.publish("a", "while away")
		cluster.publishEvents(liveproto.Event{Topic: "a", Data: `"ephemeral"`, Ephemeral: true})

		// Its second topic keeps it joining while an event of the first passes.
		frontend.frames.shut()
		history := &frontend.history[partitionOf("a")]
		history.shut()
		cluster.publish("a", "while joining")
		query := url.Values{"topic": {"a", topicIn(partitionOf("a"), "b")}, "last_event_id": {client.lastID}}
		resumed := frontend.dial(overSocket, query)
		frontend.frames.open()
		await(t, "it asks for the history", func() bool { return history.waiting.Load() > 0 })
		// This one is in its queue, and in the history too by the time that the dispatcher is asked.
		cluster.publish("a", "while replaying")
		history.open()

		resumed.expectConnected().expect("while away", "while joining", "while replaying")
		cluster.publish("a", "live")
		resumed.expect("live")
	})
}

func TestAFrontendThatIsBehindTheClientRepeatsNothing(t *testing.T) {
	withCluster(t, func(_ *testing.T, cluster *testCluster) {
		ahead := cluster.startFrontend()
		behind := cluster.startFrontend()
		behind.connect("a") // So the topic is live there, and a new stream need not wait for that.
		client := ahead.connect("a")
		behind.frames.shut()
		cluster.publish("a", "had")
		client.expect("had")
		cluster.publish("a", "missed")

		resumed := behind.dial(overSocket, url.Values{"topic": {"a"}, "last_event_id": {client.lastID}})
		behind.frames.open()
		resumed.expectConnected().expect("missed")
	})
}

func TestEveryIDOfAStreamResumesJustAfterItsMessage(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		topics := []string{topicIn(0, "a"), topicIn(1, "b")}
		live := frontend.connect(topics...)
		start := live.lastID
		cluster.publish(topics[1], "b1", "b2") // These share a record, and so a frame.
		cluster.publish(topics[0], "a1", "a2")
		cluster.publish(topics[1], "b3")
		all := []string{"a1", "a2", "b1", "b2", "b3"}

		// One stream has had the events live, and the other gets them from the history.
		for _, stream := range []*testClient{live, frontend.resume(start, topics...)} {
			var had []string
			for len(had) < len(all) {
				resumed := frontend.resume(stream.lastID, topics...)
				got := slices.Clone(had)
				for len(got) < len(all) {
					got = append(got, resumed.nextText())
				}
				slices.Sort(got)
				if !slices.Equal(got, all) {
					t.Fatalf("after %q, a resume makes that %q", had, got)
				}
				had = append(had, stream.nextText())
			}
		}
	})
}

func TestAnIDThatCannotBeResumedGetsAReset(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		expired := frontend.connect("a").lastID
		cluster.publish("a", "gone")
		pass(testRetention + 2*time.Second)

		recent := frontend.connect("a").lastID
		place, _, _ := frontend.frontend.opener.order.parseID(recent)
		beyond := place.Clone()
		beyond.Positions[0] += 1 << 30
		otherTopic := place.Clone()
		otherTopic.Epoch[0]++
		for name, id := range map[string]string{
			"older than the history": expired,
			"malformed":              "?",
			"beyond the end":         string(beyond.Append(nil)),
			"of another topic":       string(otherTopic.Append(nil)),
			"of unknown changes":     recent + "." + eventid.NewToken(),
		} {
			t.Log("an id that is", name)
			client := frontend.resume(id, "a")
			// A client that leaves before the reset must get another.
			frontend.resume(client.lastID, "a").expectKind(transport.Reset)
			client.expectKind(transport.Reset)
			cluster.publish("a", name)
			frontend.resume(client.lastID, "a").expect(name)
			client.expect(name)
		}
	})
}

func TestOnlyEventsThatAreSentCountAsReplayed(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		topics := []string{topicIn(0, "a"), topicIn(1, "b")}
		expired := frontend.connect(topics...).lastID
		cluster.publish(topics[0], "gone")
		pass(testRetention + 2*time.Second)
		recent := frontend.connect(topics...).lastID
		cluster.publish(topics[1], "still there")
		frontend.resume(recent, topics...).expect("still there")

		// One partition answers with its event before the other says that its own is gone.
		frontend.history[0].shut()
		client := frontend.dial(overSocket, url.Values{"topic": topics, "last_event_id": {expired}})
		frontend.history[0].open()
		client.expectConnected().expectKind(transport.Reset)
		if replayed := frontend.counter("tideline_stream_replayed_total", ""); replayed != 1 {
			t.Errorf("%d events count as replayed, and one was sent", replayed)
		}
	})
}

func TestAQuietStreamIsKeptAliveWithAnIDThatStaysRecent(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		client := frontend.connect("a")
		cluster.publish(topicIn(partitionOf("a"), "other"), "soon gone from the history")
		start := time.Now()
		for time.Since(start) < testRetention+2*time.Second {
			before := time.Now()
			client.expectKind(transport.KeepAlive)
			if gap := time.Since(before); gap < keepAliveAfter-checkEvery || gap > keepAliveAfter+checkEvery {
				t.Fatalf("a keep-alive came after %v", gap)
			}
		}
		cluster.publish("a", "missed")
		frontend.resume(client.lastID, "a").expect("missed")
	})
}

func TestChangedTopicsTakeEffectAndOutliveReconnects(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		first := cluster.startFrontend()
		second := cluster.startFrontend()
		client := first.connect("old")
		// The dispatcher's node has no frontend, and sends the request on.
		if status := cluster.change(cluster.publisher, client, http.MethodPut, "new"); status != http.StatusNoContent {
			t.Fatalf("adding a topic: %d", status)
		}
		client.expectKind(transport.Changed)
		cluster.publish("new", "added")
		client.expect("added")
		if status := cluster.change(first.node, client, http.MethodDelete, "old"); status != http.StatusNoContent {
			t.Fatalf("removing a topic: %d", status)
		}
		client.expectKind(transport.Changed)

		// Only the renewals keep the changes in the history for this long.
		for start := time.Now(); time.Since(start) < testRetention+2*time.Second; {
			client.expectKind(transport.KeepAlive)
		}
		for _, next := range []*testFrontend{second, first} {
			client.close()
			cluster.publish("old", "unwanted")
			cluster.publish("new", "missed")
			client = next.resume(client.lastID, "old")
			client.expect("missed")
		}
		cluster.publish("old", "unwanted")
		cluster.publish("new", "live")
		client.expect("live")

		client.close()
		pass(checkEvery)
		if status := cluster.change(first.node, client, http.MethodPut, "late"); status != http.StatusNotFound {
			t.Errorf("changing a closed connection: %d", status)
		}
	})
}
