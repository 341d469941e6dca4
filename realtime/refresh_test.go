package realtime

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// newDetachedFrontend returns a frontend that has no Kafka and is not running, for a test that drives its parts.
func newDetachedFrontend(config Config) *Frontend {
	if config.Events == nil {
		config.Events = &keyed.Writer{Partitions: 1}
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	return assemble(config, "node", nil, new(atomic.Int64))
}

// A refreshTest is a detached frontend whose subscriptions go live at once, so that it can have thousands.
type refreshTest struct {
	t        *testing.T
	frontend *Frontend
	index    *testIndex
}

func newRefreshTest(t *testing.T, follows int) *refreshTest {
	r := &refreshTest{t: t, index: newTestIndex()}
	r.setFollows(follows)
	r.frontend = newDetachedFrontend(Config{Index: r.index, MaxConnections: 10})
	r.frontend.listeners.receive(0, liveproto.Frame{Position: 1})
	t.Cleanup(r.frontend.stop)
	t.Cleanup(r.frontend.registry.closeAll)
	go r.confirmLeases()
	return r
}

func (r *refreshTest) confirmLeases() {
	leases := r.frontend.leases
	for {
		select {
		case <-r.t.Context().Done():
			return
		case <-leases.due:
		}
		leases.mu.Lock()
		added, _ := leases.topics.takeChangesLocked(0)
		leases.topics.markLiveLocked(added, 1)
		leases.mu.Unlock()
		leases.order.progress.Announce()
	}
}

func (r *refreshTest) setFollows(n int) {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint("member:", i)
	}
	r.index.follow(names...)
}

// connect opens a stream of the viewer's feed, once that is live.
func (r *refreshTest) connect() (*connection, error) {
	registry := r.frontend.registry
	c := &connection{token: eventid.NewToken()}
	must(r.t, registry.admit(c, []string{viewerFeed}))
	if err := registry.awaitLive(r.t.Context(), c); err != nil {
		registry.close(c, reasonFailed)
		return nil, err
	}
	conn, _ := net.Pipe()
	socket, err := transport.Hijack(hijackable{conn: conn})
	must(r.t, err)
	registry.open(c, transport.Conn{Socket: socket}, nil)
	return c, nil
}

func (r *refreshTest) mustConnect() *connection {
	r.t.Helper()
	c, err := r.connect()
	must(r.t, err)
	return c
}

func (r *refreshTest) announceChange() {
	event := relationsChanged()
	placed := liveproto.Placed{Item: string(event.Append(nil))}
	r.frontend.listeners.receive(0, liveproto.Frame{Position: 1, Events: []liveproto.Placed{placed}})
}

// A tableSize counts what a frontend holds.
type tableSize struct {
	streams       int
	feeds         int
	subscriptions int
}

// expectAtRest checks what the frontend holds once the feed's worker is done.
func (r *refreshTest) expectAtRest(when string, want tableSize) {
	r.t.Helper()
	pass(time.Minute)
	registry := r.frontend.registry
	registry.mu.Lock()
	defer registry.mu.Unlock()
	got := tableSize{streams: len(registry.byToken), feeds: len(registry.feeds.byTopic)}
	for _, topic := range registry.topics.inPartitionLocked(0) {
		got.subscriptions += len(topic.subscribers)
	}
	if got != want {
		r.t.Errorf("%s: got %+v, want %+v", when, got, want)
	}
}

func TestALiveFeedsWorkIsBoundedWhateverItsStreamsAndChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const follows = 5000
		r := newRefreshTest(t, follows)
		streams := []*connection{r.mustConnect(), r.mustConnect(), r.mustConnect()}
		// Besides the follows, each stream subscribes to the feed's topic, and the feed to the viewer's relations.
		const others = 4
		r.expectAtRest("with three streams", tableSize{streams: 3, feeds: 1, subscriptions: follows + others})

		r.setFollows(follows - 1)
		r.index.readings.Store(0)
		for range 500 {
			r.announceChange()
			pass(time.Millisecond)
		}
		r.expectAtRest("after an unfollow", tableSize{streams: 3, feeds: 1, subscriptions: follows - 1 + others})
		if readings := r.index.readings.Load(); readings > 12 {
			t.Errorf("500 changes in half a second made %d readings", readings)
		}

		r.frontend.registry.closeEach(streams, reasonLeft)
		r.expectAtRest("once all have left", tableSize{})
	})
}

func TestAFailedRefreshEndsOnlyTheStreamsThatItLeavesOutOfDate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRefreshTest(t, 10)
		r.mustConnect()
		r.index.follows.Store(nil)
		if _, err := r.connect(); !errors.Is(err, query.ErrUnavailable) {
			t.Errorf("a new stream got %v", err)
		}
		r.expectAtRest("after a new stream's failure", tableSize{streams: 1, feeds: 1, subscriptions: 12})
		r.announceChange()
		r.expectAtRest("after a change that could not be read", tableSize{})

		r.setFollows(maxLiveFollows + 1)
		_, err := r.connect()
		if problem, ok := errors.AsType[*api.Problem](err); !ok || problem.Status != http.StatusUnprocessableEntity {
			t.Errorf("with too many follows, a new stream got %v", err)
		}
	})
}
