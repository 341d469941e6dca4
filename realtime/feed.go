package realtime

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// Live feeds.
//
// The topic feed:{viewer} carries a notice of each new activity in the viewer's feed. Nobody publishes those notices,
// since that would take an event for each follower. The dispatchers publish an activity once for each timeline that it
// is in, on the topic of that timeline's entity. The frontend subscribes to the entities that the viewer follows, and
// makes the notices itself. It also subscribes to the topic that tells of changes in the viewer's relations, and
// refresh.go explains what it does about those.

const feedPrefix = "feed:"

func isFeedTopic(name string) bool { return strings.HasPrefix(name, feedPrefix) && name != feedPrefix }

// liveFeeds holds the live feeds of this frontend, and what they all use.
type liveFeeds struct {
	mu *sync.Mutex
	// lifetime cuts short the feeds' workers when the frontend stops.
	lifetime    context.Context
	order       *order
	topics      *topicTable
	queue       *writeQueue
	dispatchers *dispatcherClient
	index       query.Index
	now         func() time.Time
	// closeLocked is the registry's.
	closeLocked func(*connection, closeReason)

	// The frontend's lock guards byTopic. A feed is there from its first stream until its worker has taken it apart.
	byTopic map[string]*liveFeed
}

// A liveFeed is the topic feed:{viewer} on this frontend. All streams that have the topic share it.
type liveFeed struct {
	// These never change.
	parent *liveFeeds
	topic  string
	viewer string
	// relationChanges is the subscription to changes in the viewer's follows, mutes and blocks.
	relationChanges *subscription
	// resumes paces the streams that ask for what they have missed. It needs no lock.
	resumes *rate.Limiter

	// The frontend's lock guards these.
	streams []*connection
	// nextRefresh has been asked for and has not begun, or is nil.
	nextRefresh *refresh
	hasWorker   bool

	// Only the feed's worker changes these, and does so under the lock. So it alone may read them without.
	relations query.Relations
	// followed are the entities that the viewer follows and that are not hidden from them.
	followed entity.Set
	// entities has the subscriptions to those, by the entity's name. It lags behind followed during a refresh.
	entities map[string]*subscription

	// Only the worker uses loaded. It is set once a refresh has succeeded, until the feed's last stream has left.
	loaded bool
}

// A joinedFeed is a feed that a stream has joined, with the refresh after which the feed is up to date for it.
type joinedFeed struct {
	feed         *liveFeed
	firstRefresh *refresh
}

// joinLocked adds a stream to the feed of a topic, which it creates if need be.
//
// Even a feed that is there already gets a refresh. The client may have just followed somebody, and the event that
// tells of that may be on its way still.
func (feeds *liveFeeds) joinLocked(c *connection, topic string) joinedFeed {
	feed := feeds.byTopic[topic]
	if feed == nil {
		feed = feeds.createLocked(topic)
	}
	feed.streams = append(feed.streams, c)
	return joinedFeed{feed: feed, firstRefresh: feed.requestRefreshLocked()}
}

func (feeds *liveFeeds) createLocked(topic string) *liveFeed {
	feed := &liveFeed{
		parent:   feeds,
		topic:    topic,
		viewer:   strings.TrimPrefix(topic, feedPrefix),
		resumes:  rate.NewLimiter(resumeRate, resumeBurst),
		entities: make(map[string]*subscription),
	}
	feed.relationChanges = &subscription{feed: feed}
	feeds.topics.subscribeLocked(liveproto.RelationsPrefix+feed.viewer, feed.relationChanges)
	feeds.byTopic[topic] = feed
	return feed
}

// removeLocked undoes createLocked, for a feed that has neither streams nor entities.
func (feeds *liveFeeds) removeLocked(feed *liveFeed) {
	feeds.topics.unsubscribeLocked(feed.relationChanges)
	delete(feeds.byTopic, feed.topic)
}

// leaveLocked removes a stream. After the last one, the worker takes the feed apart.
func (f *liveFeed) leaveLocked(c *connection) {
	i := slices.Index(f.streams, c)
	f.streams = slices.Delete(f.streams, i, i+1)
	if len(f.streams) == 0 {
		f.startWorkerLocked()
	}
}

// receiveLocked takes an event that has come by one of the feed's subscriptions.
func (f *liveFeed) receiveLocked(s *subscription, event *liveproto.Event) {
	switch {
	case s == f.relationChanges:
		f.requestRefreshLocked().includeChangeLocked(event.Time)
	case !s.catchingUp:
		f.notifyLocked(event)
	}
}

// noteGapLocked is told that the frontend has skipped events of a partition. A change in relations may be among them.
func (f *liveFeed) noteGapLocked(partition int32) {
	if f.relationChanges.topic.partition == partition {
		f.requestRefreshLocked()
	}
}

// notifyLocked sends the notice of an activity on each stream that may see it.
func (f *liveFeed) notifyLocked(event *liveproto.Event) {
	activity := entry.Entry(event.Data).Fields()
	if !f.countsOnLocked(event.Topic, &activity) {
		return
	}
	var notice broadcast
	for _, c := range f.streams {
		if !f.showsLocked(c, &activity) {
			continue
		}
		if notice.message.Topic == "" { // It is made only once a stream may see it.
			notice.message = f.notice(&activity, f.parent.order.place)
		}
		f.parent.queue.sendLocked(c, notice.encodedBy(c.encoder))
	}
}

// countsOnLocked reports whether an activity that has come on a topic is to give a notice. It comes on the topic of
// each timeline that it is in, and counts only on the first of those that the viewer follows.
func (f *liveFeed) countsOnLocked(topic string, activity *entry.Fields) bool {
	if s := f.entities[activity.Actor]; s != nil {
		return s.topic.name == topic
	}
	for name := range activity.About.All() {
		if s := f.entities[name]; s != nil {
			return s.topic.name == topic
		}
	}
	return false
}

// showsLocked reports whether the viewer may see an activity on one of their streams, whose countries can differ.
func (f *liveFeed) showsLocked(c *connection, activity *entry.Fields) bool {
	viewer := query.Viewer{ID: f.viewer, Country: c.country, Relations: f.relations}
	return viewer.Sees(activity)
}

// notice returns the event that tells of an activity.
func (f *liveFeed) notice(activity *entry.Fields, id eventid.Place) transport.Message {
	data := make([]byte, 0, 256)
	data = append(data, `{"id":`...)
	data = entry.AppendQuoted(data, activity.ID)
	data = append(data, `,"actor":`...)
	data = entry.AppendQuoted(data, activity.Actor)
	data = append(data, `,"verb":`...)
	data = entry.AppendQuoted(data, activity.Verb)
	data = append(data, `,"time":"`...)
	data = time.Unix(0, activity.Time).UTC().AppendFormat(data, time.RFC3339Nano)
	data = append(data, `"}`...)
	return transport.Message{Kind: transport.Event, ID: id, Topic: f.topic, Data: string(data)}
}
