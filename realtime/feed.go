package realtime

import (
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

const feedPrefix = "feed:"

// A feed is the topic feed:{viewer} on this frontend: a subscription to each entity that the viewer follows, and one
// to changes in whom they follow. All streams that have the topic share it. The hub's lock guards it, and the methods
// in this file need that lock.
type feed struct {
	frontend *Frontend
	name     string
	viewer   string
	streams  []*connection
	watch    *subscription

	// Only the feed's worker changes these. followed has the entities that are subscribed to.
	relations query.Relations
	followed  entity.Set
	entities  map[string]*subscription // By the entity's name.
	// read is set once they have been read from the index.
	read bool

	// due is the refresh that has been asked for and has not begun, or nil.
	due     *refresh
	working bool
	// resumes paces the streams that ask for what they have missed.
	resumes *rate.Limiter
}

// joinFeed adds a stream to a viewer's feed. The feed may be out of date until its next refresh.
func (f *Frontend) joinFeed(c *connection, name string) {
	fd := f.feeds[name]
	if fd == nil {
		fd = &feed{
			frontend: f,
			name:     name,
			viewer:   strings.TrimPrefix(name, feedPrefix),
			entities: make(map[string]*subscription),
			resumes:  rate.NewLimiter(resumeRate, resumeBurst),
		}
		fd.watch = f.subscribe(liveproto.RelationsPrefix+fd.viewer, nil, fd)
		f.feeds[name] = fd
	}
	fd.streams = append(fd.streams, c)
	c.feeds = append(c.feeds, feedSeat{fd, fd.ask()})
}

// A feedSeat is a stream's part in a feed, with the refresh after which it is live.
type feedSeat struct {
	*feed
	first *refresh
}

func (fd *feed) leave(c *connection) {
	i := slices.Index(fd.streams, c)
	fd.streams = slices.Delete(fd.streams, i, i+1)
	if len(fd.streams) == 0 {
		fd.wake()
	}
}

func (fd *feed) hear(s *subscription, e *liveproto.Event) {
	switch {
	case s == fd.watch:
		fd.ask().include(e.Time)
	case !s.waiting:
		fd.announce(e)
	}
}

// announce tells of an activity on each stream that may see it.
func (fd *feed) announce(e *liveproto.Event) {
	activity := entry.Entry(e.Data).Fields()
	if !fd.hearsOn(e.Topic, &activity) {
		return
	}
	var shared *message
	for _, c := range fd.streams {
		if !fd.shows(c, &activity) {
			continue
		}
		if shared == nil {
			shared = fd.notice(&activity, fd.frontend.place)
		}
		fd.frontend.send(c, shared)
	}
}

// hearsOn reports whether a topic is the one on which the feed hears of an activity. An activity comes on the topic
// of each timeline that it is in, and counts on the first of those that the viewer follows.
func (fd *feed) hearsOn(topic string, activity *entry.Fields) bool {
	if s := fd.entities[activity.Actor]; s != nil {
		return s.name == topic
	}
	for name := range activity.About.All() {
		if s := fd.entities[name]; s != nil {
			return s.name == topic
		}
	}
	return false
}

// shows reports whether the viewer may see an activity on one of their streams, which can differ in their countries.
func (fd *feed) shows(c *connection, activity *entry.Fields) bool {
	viewer := query.Viewer{ID: fd.viewer, Country: c.country, Relations: fd.relations}
	return viewer.Sees(activity)
}

func (fd *feed) notice(activity *entry.Fields, at place) *message {
	b := entry.AppendQuoted([]byte(`{"id":`), activity.ID)
	b = entry.AppendQuoted(append(b, `,"actor":`...), activity.Actor)
	b = entry.AppendQuoted(append(b, `,"verb":`...), activity.Verb)
	b = time.Unix(0, activity.Time).UTC().AppendFormat(append(b, `,"time":"`...), time.RFC3339Nano)
	return eventMessage(fd.name, string(b)+`"}`, at)
}
