package realtime

import (
	"context"
	"encoding/json"
	"errors"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
	"github.com/tideline-feed/tideline/schemas"
)

const viewerFeed = "feed:viewer"

// A testIndex gives every viewer the same follows.
type testIndex struct {
	// follows is nil while the index is away.
	follows  atomic.Pointer[entity.Set]
	readings atomic.Int32
}

func newTestIndex(follows ...string) *testIndex {
	index := new(testIndex)
	index.follow(follows...)
	return index
}

func (i *testIndex) follow(names ...string) { i.follows.Store(new(entity.NewSet(names...))) }

func (i *testIndex) Relations(context.Context, entity.Ref) (query.Relations, error) {
	i.readings.Add(1)
	follows := i.follows.Load()
	if follows == nil {
		return query.Relations{}, query.ErrUnavailable
	}
	return query.Relations{Follows: *follows}, nil
}

func (*testIndex) Search(context.Context, *query.Request) (query.Result, error) {
	return query.Result{}, errors.New("a frontend does not search")
}

func relationsChanged() liveproto.Event {
	return liveproto.Event{Topic: liveproto.RelationsPrefix + "viewer", Ephemeral: true, Time: time.Now().UnixNano()}
}

// post publishes an activity as a dispatcher does, once for each timeline that it is in.
func (c *testCluster) post(activity schemas.Activity) {
	c.t.Helper()
	activity.Verb = "post"
	activity.Time = time.Unix(1e9, 0)
	data := string(entry.NewEntry(&activity))
	for _, name := range append([]string{activity.Actor}, activity.About...) {
		c.publishEvents(liveproto.Event{Topic: liveproto.EntityPrefix + name, Data: data})
	}
}

// expectNotices fails the test unless the next messages tell of the activities with some ids.
func (c *testClient) expectNotices(ids ...string) {
	c.t.Helper()
	for _, want := range ids {
		event := c.expectKind(transport.Event)
		var notice struct{ ID string }
		must(c.t, json.Unmarshal([]byte(event.Data), &notice))
		if event.Topic != viewerFeed || notice.ID != want {
			c.t.Fatalf("got %+v, want the notice of %s", event, want)
		}
	}
}

func TestALiveFeedTellsEachStreamOnceOfWhatItMaySee(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		cluster.index.follow("ann", "club")
		frontend := cluster.startFrontend()
		french := frontend.dial(overSocket, url.Values{"topic": {viewerFeed}, "country": {"FR"}}).expectConnected()
		other := frontend.connect(viewerFeed)
		away := other.lastID

		cluster.post(schemas.Activity{Actor: "ann", ID: "in two timelines", About: []string{"club"}})
		cluster.post(schemas.Activity{Actor: "stranger", ID: "not followed"})
		cluster.post(schemas.Activity{Actor: "ann", ID: "in France", Countries: []string{"FR"}})
		cluster.post(schemas.Activity{Actor: "ann", ID: "last"})
		french.expectNotices("in two timelines", "in France", "last")
		other.expectNotices("in two timelines", "last")

		resumed := frontend.resume(away, viewerFeed)
		resumed.expectNotices("in two timelines", "last")
		cluster.post(schemas.Activity{Actor: "ann", ID: "live"})
		want := `{"id":"live","actor":"ann","verb":"post","time":"2001-09-09T01:46:40Z"}`
		if got := resumed.expectKind(transport.Event).Data; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

func TestALiveFeedCatchesUpWithANewFollowFromItsTimeAndOnce(t *testing.T) {
	withCluster(t, func(t *testing.T, cluster *testCluster) {
		cluster.index.follow("ann")
		frontend := cluster.startFrontend()
		client := frontend.connect(viewerFeed)
		cluster.post(schemas.Activity{Actor: "bob", ID: "before the follow"})
		pass(time.Second)

		// The frontend hears of the follow only after bob has posted.
		frontend.frames.shut()
		history := &frontend.history[partitionOf(liveproto.EntityPrefix+"bob")]
		history.shut()
		cluster.index.follow("bob")
		cluster.publishEvents(relationsChanged())
		cluster.post(schemas.Activity{Actor: "bob", ID: "before the subscription"})
		frontend.frames.open()
		await(t, "it asks for the history", func() bool { return history.waiting.Load() > 0 })
		cluster.post(schemas.Activity{Actor: "bob", ID: "while catching up"})
		history.open()
		client.expectNotices("while catching up", "before the subscription")

		cluster.post(schemas.Activity{Actor: "ann", ID: "no longer followed"})
		cluster.post(schemas.Activity{Actor: "bob", ID: "last"})
		client.expectNotices("last")
	})
}

func TestAPostGivesOneNoticeWhileAnotherNewFollowIsNotLiveYet(t *testing.T) {
	withCluster(t, func(_ *testing.T, cluster *testCluster) {
		frontend := cluster.startFrontend()
		client := frontend.connect(viewerFeed)
		entityIn := func(partition int32) string {
			return strings.TrimPrefix(topicIn(partition, liveproto.EntityPrefix+"ann"), liveproto.EntityPrefix)
		}
		quick := partitionOf(relationsChanged().Topic)
		slow := (quick + 1) % testPartitions

		frontend.frames[slow].shut()
		cluster.index.follow(entityIn(quick), entityIn(slow))
		cluster.publishEvents(relationsChanged())
		// This reaches the frontend at once, and is also in the history that the feed fetches later.
		cluster.post(schemas.Activity{Actor: entityIn(quick), ID: "early"})
		frontend.frames[slow].open()
		synctest.Wait()
		cluster.post(schemas.Activity{Actor: entityIn(quick), ID: "last"})
		client.expectNotices("early", "last")
	})
}
