package realtime

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
)

func TestADrainClosesStreamsAtAPaceAndTakesNoMore(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		var clients []*testClient
		for range 2*drainBatch + 1 {
			clients = append(clients, frontend.connect("a"))
		}

		go frontend.frontend.Drain(t.Context())
		synctest.Wait()
		for _, want := range []int{drainBatch, 2 * drainBatch, len(clients)} {
			if got := frontend.closedAs(reasonDrained); got != want {
				t.Fatalf("%d streams have been closed, want %d", got, want)
			}
			pass(drainStep)
		}
		for _, client := range clients {
			client.expectEnd()
		}
		if err := frontend.frontend.Ready(); !errors.Is(err, errDraining) {
			t.Errorf("its readiness is %v", err)
		}
		status, body := cluster.call(http.MethodGet, frontend.node.url+linesPath)
		if status != http.StatusServiceUnavailable || !strings.Contains(body, errDraining.Error()) {
			t.Errorf("a new stream got %d %s", status, body)
		}
	})
}

func TestAFrontendThatStopsEndsItsStreams(t *testing.T) {
	forEachConnectionKind(t, func(_ *testing.T, cluster *testCluster, kind connectionKind) {
		frontend := cluster.startFrontend()
		client := frontend.dial(kind, url.Values{"topic": {"a"}}).expectConnected()
		cluster.publish("a", strings.Repeat("x", testClientBytes)) // A write is waiting for the client.
		frontend.stop()
		synctest.Wait()
		client.expectEnd()
	})
}

func TestAMemberHasHeartbeatsFromTheirFirstConnectionToTheirLast(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		expectHeartbeats := func(when string, want int) {
			t.Helper()
			records := cluster.records(kafka.Heartbeats)
			if len(records) != want || string(records[0].Value) != `{"member":"ann"}` {
				t.Fatalf("%s, there are %d heartbeats, want %d of ann", when, len(records), want)
			}
		}
		frontend.connect("nobody's")
		ann := url.Values{"member": {"ann"}}
		first := frontend.dial(overResponse, ann).expectConnected()
		second := frontend.dial(overResponse, ann).expectConnected()
		expectHeartbeats("once two connections are open", 1)
		pass(testHeartbeat)
		expectHeartbeats("after one interval", 2)
		first.close()
		expectHeartbeats("once one has ended", 2)
		second.close()
		expectHeartbeats("once both have ended", 3)
		pass(testHeartbeat)
		expectHeartbeats("an interval later", 3)
	})
}

func TestAdmissionIsLimitedForAllAndForEachViewer(t *testing.T) {
	registry := newDetachedFrontend(Config{MaxConnections: maxPerViewer + 1}).registry
	admit := func(member string) (*connection, error) {
		c := &connection{token: eventid.NewToken(), member: member, viewer: &auth.Viewer{Member: member}}
		err := registry.admit(c, []string{"a"})
		if err != nil {
			registry.close(c, reasonFailed) // As its handler would.
		}
		return c, err
	}
	first, err := admit("ann")
	must(t, err)
	for range maxPerViewer - 1 {
		_, err := admit("ann")
		must(t, err)
	}
	for range 2 {
		if _, err := admit("ann"); !errors.Is(err, errTooManyStreams) || isTemporary(err) {
			t.Errorf("a viewer's stream beyond the limit got %v", err)
		}
	}
	_, err = admit("bob")
	must(t, err)
	if _, err := admit("cy"); !errors.Is(err, errFull) || !isTemporary(err) {
		t.Errorf("a stream beyond the frontend's limit got %v", err)
	}
	registry.close(first, reasonLeft)
	if _, err := admit("ann"); err != nil {
		t.Errorf("once one has left, another got %v", err)
	}
}

func TestAConnectionEndsWhenItsViewersCredentialsExpire(t *testing.T) {
	now := time.Unix(1e9, 0)
	frontend := newDetachedFrontend(Config{MaxConnections: 1, Now: func() time.Time { return now }})
	c := &connection{viewer: &auth.Viewer{Expires: now.Add(time.Second)}}
	must(t, frontend.registry.admit(c, nil))
	for _, want := range []int{1, 0} {
		frontend.watchdog.checkAll()
		if got := frontend.registry.count(); got != want {
			t.Errorf("at %v there are %d connections, want %d", now, got, want)
		}
		now = now.Add(time.Second)
	}
}
