package realtime

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/entity"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/live"
	"github.com/tideline-feed/tideline/internal/query"
	"github.com/tideline-feed/tideline/internal/record"
	"github.com/tideline-feed/tideline/internal/web"
)

const (
	feedPrefix = "feed:"
	// maxLiveFollows bounds the subscriptions that one live feed makes.
	maxLiveFollows = 20_000
)

// A feed is the topic feed:{viewer} on one connection: a subscription to each
// entity that the viewer follows, and one to changes in whom they follow.
type feed struct {
	frontend   *Frontend
	connection *connection
	name       string
	viewer     query.Viewer
	watch      *subscription
	entities   map[string]*subscription // By topic.

	// since is the time of the earliest change of relations that has not been taken up, or 0.
	since                      int64
	started, refreshing, ended bool
}

// startFeed needs the lock. The feed has no entities until it is refreshed.
func (f *Frontend) startFeed(c *connection, name string) {
	viewer := strings.TrimPrefix(name, feedPrefix)
	fd := &feed{frontend: f, connection: c, name: name, viewer: query.Viewer{ID: viewer, Country: c.country}, entities: make(map[string]*subscription), refreshing: true}
	fd.watch = f.subscribe(live.RelationsPrefix+viewer, c, fd)
	c.feeds = append(c.feeds, fd)
}

func (fd *feed) end() {
	fd.ended = true
	fd.frontend.unsubscribe(fd.watch)
	for _, s := range fd.entities {
		fd.frontend.unsubscribe(s)
	}
}

// hear needs the lock.
func (fd *feed) hear(s *subscription, e *live.Event) {
	if s != fd.watch {
		if m := fd.notice(e, fd.frontend.place); m != nil && !s.waiting {
			fd.frontend.send(fd.connection, m)
		}
		return
	}
	if fd.since == 0 || e.Time < fd.since {
		fd.since = max(e.Time, 1)
	}
	fd.keepUp()
}

// notice returns nil for an activity that the viewer may not see, or hears of by way of another entity.
func (fd *feed) notice(e *live.Event, at place) *message {
	a := record.Entry(e.Data).Fields()
	if !fd.viewer.Sees(&a) {
		return nil
	}
	names := append([]string{a.Actor}, slices.Collect(a.About.All())...)
	if i := slices.IndexFunc(names, func(name string) bool { return fd.entities[live.EntityPrefix+name] != nil }); i < 0 || live.EntityPrefix+names[i] != e.Topic {
		return nil
	}
	b := record.AppendQuoted([]byte(`{"id":`), a.ID)
	b = record.AppendQuoted(append(b, `,"actor":`...), a.Actor)
	b = record.AppendQuoted(append(b, `,"verb":`...), a.Verb)
	b = time.Unix(0, a.Time).UTC().AppendFormat(append(b, `,"time":"`...), time.RFC3339Nano)
	return eventMessage(fd.name, string(b)+`"}`, at)
}

// keepUp starts a refresh if one is due. It needs the lock.
func (fd *feed) keepUp() {
	if fd.refreshing || fd.ended || fd.since == 0 {
		return
	}
	f, since := fd.frontend, fd.since
	fd.refreshing, fd.since = true, 0
	go func() {
		ctx, cancel := context.WithTimeout(f.lifetime, joinTimeout)
		defer cancel()
		if fd.refresh(ctx, since) != nil {
			f.locked(func() { f.close(fd.connection, "failed") }) // It reconnects, and so starts from the present follows.
		}
	}()
}

// refresh subscribes to whom the viewer follows now. If since is not zero, it
// then gives notice of what the new entities have done from that time on.
func (fd *feed) refresh(ctx context.Context, since int64) error {
	f := fd.frontend
	if err := f.await(ctx, func() bool { return fd.ended || f.isLive(fd.watch) }); err != nil {
		return err
	}
	var relations query.Relations
	err := kafka.Retry(ctx, func() (err error) {
		relations, err = f.config.Index.Relations(ctx, entity.Named(fd.viewer.ID))
		return err
	})
	if err != nil {
		return err
	} else if len(relations.Follows) > maxLiveFollows {
		return web.NewProblem(http.StatusUnprocessableEntity, "the viewer follows %d entities, and the limit for a live feed is %d", len(relations.Follows), maxLiveFollows)
	}
	var added []*subscription
	f.locked(func() { added = fd.follow(relations) })
	err = f.await(ctx, func() bool {
		return fd.ended || !slices.ContainsFunc(added, func(s *subscription) bool { return !f.isLive(s) })
	})
	var topics []string
	var until place
	f.locked(func() {
		for _, s := range added {
			topics, s.waiting = append(topics, s.name), false
		}
		until = f.now()
	})
	var missed map[int32][]live.Placed
	if err == nil {
		missed, err = f.history(ctx, topics, func(r *live.Request) bool { r.Since, r.To = since, until.positions[r.Partition]; return since != 0 })
	}
	f.locked(func() {
		for _, placed := range slices.Concat(slices.Collect(maps.Values(missed))...) {
			e, _ := live.ReadEvent(placed.Item)
			if m := fd.notice(&e, f.place); m != nil && !fd.ended {
				f.send(fd.connection, m)
			}
		}
		fd.refreshing = false
		fd.keepUp()
	})
	return err
}

// follow returns the subscriptions that are new. It needs the lock.
func (fd *feed) follow(relations query.Relations) (added []*subscription) {
	if fd.ended {
		return nil
	}
	before := fd.entities
	fd.viewer.Relations, fd.entities = relations, make(map[string]*subscription, len(relations.Follows))
	for _, e := range relations.Follows.Without(relations.Hidden) {
		s := before[live.EntityPrefix+e.Name]
		if s == nil {
			s = fd.frontend.subscribe(live.EntityPrefix+e.Name, fd.connection, fd)
			s.waiting, added = true, append(added, s)
		}
		fd.entities[s.name] = s
		delete(before, s.name)
	}
	for _, s := range before {
		fd.frontend.unsubscribe(s)
	}
	return added
}
