package realtime

import (
	"context"
	"net/http"
	"runtime"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

// To bring a feed up to date takes time in proportion to its viewer's follows. The viewer decides how often that is
// needed, by following and by opening streams, and every event of the frontend waits for the lock that guards it.
//
// So each feed has one worker, whatever the number of its streams. It reads the relations and compares them with the
// last ones outside the lock, and takes the lock for a bounded step at a time, only for what differs. Then it rests,
// in proportion to the follows. All that is asked of it meanwhile becomes one refresh. A viewer with a few hundred
// follows never notices the rest, and one with the most gets five refreshes a second.
//
// The worker also takes the feed apart once its last stream has left. To do that at once in the stream's own close is
// tempting, but it would hold the lock for all the subscriptions, and a viewer could reconnect to escape the rest.
const (
	// maxLiveFollows bounds the subscriptions that one live feed makes.
	maxLiveFollows = 20_000
	// stepSize is how many subscriptions or events are dealt with each time that the lock is taken.
	stepSize = 128
	// restPerRelation is the rest after a refresh, for each follow, mute and block that it has read.
	restPerRelation = 10 * time.Microsecond
	// resumeRate is how many entities' histories a feed's streams may ask for in a second, after resumeBurst.
	resumeRate  = 2 * maxLiveFollows
	resumeBurst = 5 * maxLiveFollows
	// changeDelay bounds how long the event of a change in relations can come after the index shows the change.
	changeDelay = 30 * time.Second
)

// A refresh is one reading of a viewer's relations.
type refresh struct {
	// since is the time of the earliest change that it was asked for, in Unix nanoseconds, or 0.
	since int64
	// done closes once it is over, and err is set.
	done chan struct{}
	err  error
}

// include needs the lock.
func (r *refresh) include(change int64) {
	if r.since == 0 || change < r.since {
		r.since = max(change, 1)
	}
}

func (r *refresh) await(ctx context.Context) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// ask returns a refresh that has yet to begin. It needs the lock.
func (fd *feed) ask() *refresh {
	if fd.due == nil {
		fd.due = &refresh{done: make(chan struct{})}
	}
	fd.wake()
	return fd.due
}

// wake needs the lock.
func (fd *feed) wake() {
	if !fd.working {
		fd.working = true
		go fd.work()
	}
}

// work runs until the feed is up to date, or gone.
func (fd *feed) work() {
	f := fd.frontend
	for {
		var task func()
		f.locked(func() { task = fd.nextTask() })
		if task == nil {
			return
		}
		task()
	}
}

// nextTask needs the lock, and what it returns does not. With nil, the worker has ended.
func (fd *feed) nextTask() func() {
	f := fd.frontend
	due := fd.due
	fd.due = nil
	switch {
	case len(fd.streams) > 0 && due != nil:
		return func() { fd.refresh(due) }
	case len(fd.streams) > 0:
		fd.working = false
		return nil
	}

	if due != nil {
		close(due.done) // The streams that waited for it have left.
	}
	if len(fd.followed) > 0 {
		fd.read = false
		return func() { fd.follow(query.Relations{}) }
	}
	f.unsubscribe(fd.watch)
	delete(f.feeds, fd.name)
	return nil
}

// refresh brings the feed up to date, and rests.
func (fd *feed) refresh(r *refresh) {
	f := fd.frontend
	ctx, cancel := context.WithTimeout(f.lifetime, joinTimeout)
	defer cancel()

	relations, err := fd.readRelations(ctx)
	// Streams that are open lose nothing by a failure to read that only a new stream has asked for.
	outdated := r.since != 0 || err == nil
	if err == nil {
		err = fd.update(ctx, relations, r.since)
	}
	if err != nil && outdated {
		fd.dropStreams(r)
	}
	r.err = err
	close(r.done)

	select {
	case <-time.After(time.Duration(len(relations.Follows)+len(relations.Hidden)) * restPerRelation):
	case <-f.lifetime.Done():
	}
}

func (fd *feed) readRelations(ctx context.Context) (relations query.Relations, _ error) {
	f := fd.frontend
	// A change after the reading must be heard of.
	if err := f.await(ctx, func() bool { return f.isLive(fd.watch) }); err != nil {
		return relations, err
	}
	err := kafka.Retry(ctx, func() (err error) {
		relations, err = f.config.Index.Relations(ctx, entity.Named(fd.viewer))
		return err
	})
	if err == nil && len(relations.Follows) > maxLiveFollows {
		err = api.NewProblem(http.StatusUnprocessableEntity,
			"the viewer follows %d entities, and the limit for a live feed is %d",
			len(relations.Follows), maxLiveFollows)
	}
	return relations, err
}

// dropStreams ends the feed's streams after a refresh has failed. They reconnect, and so start from the present
// follows. It spares those that still wait for their first refresh, which will tell them its own outcome.
func (fd *feed) dropStreams(failed *refresh) {
	f := fd.frontend
	f.locked(func() {
		for _, c := range slices.Clone(fd.streams) {
			waits := slices.Contains(c.feeds, feedSeat{fd, failed}) ||
				slices.Contains(c.feeds, feedSeat{fd, fd.due})
			if !waits {
				f.close(c, "failed")
			}
		}
	})
}

// update subscribes to whom the viewer follows now. It then gives notice of what the new entities have done since the
// time of the change, while the feed did not hear them.
func (fd *feed) update(ctx context.Context, relations query.Relations, since int64) error {
	f := fd.frontend
	added := fd.follow(relations)
	pending := added
	err := f.await(ctx, func() bool {
		for len(pending) > 0 && f.isLive(pending[0]) {
			pending = pending[1:]
		}
		return len(pending) == 0
	})
	if err != nil {
		fd.follow(query.Relations{}) // Or the next refresh would take these subscriptions for live.
		return err
	}
	var until place
	f.locked(func() {
		for _, s := range added {
			s.waiting = false
		}
		until = f.now()
	})

	if since == 0 && fd.read {
		// A refresh for a new stream can find a follow before its event has told the time of it.
		since = f.config.Now().Add(-changeDelay).UnixNano()
	}
	fd.read = true
	if since == 0 {
		return nil
	}
	return fd.catchUp(ctx, added, since, until)
}

// follow makes the feed's subscriptions those of some relations, and returns the ones that are new.
func (fd *feed) follow(relations query.Relations) (added []*subscription) {
	f := fd.frontend
	before := fd.followed
	after := relations.Follows.Without(relations.Hidden)
	f.locked(func() {
		fd.relations = relations
		fd.followed = after
	})
	inSteps(f, before.Without(after), func(e entity.Ref) {
		f.unsubscribe(fd.entities[e.Name])
		delete(fd.entities, e.Name)
	})
	inSteps(f, after.Without(before), func(e entity.Ref) {
		s := f.subscribe(liveproto.EntityPrefix+e.Name, nil, fd)
		s.waiting = true
		// The key shares the topic's bytes. The entity's own name would keep all the names of its reading alive.
		fd.entities[s.name[len(liveproto.EntityPrefix):]] = s
		added = append(added, s)
	})
	return added
}

func (fd *feed) catchUp(ctx context.Context, added []*subscription, since int64, until place) error {
	topics := make([]string, len(added))
	for i, s := range added {
		topics[i] = s.name
	}
	missed, err := fd.frontend.history(ctx, topics, func(r *liveproto.Request) bool {
		r.Since = since
		r.To = until.positions[r.Partition]
		return true
	})
	for _, events := range missed {
		inSteps(fd.frontend, events, func(placed liveproto.Placed) {
			if e, ok := liveproto.ReadEvent(placed.Item); ok {
				fd.announce(&e)
			}
		})
	}
	return err
}

// inSteps visits each item under the lock, which it lets go of between steps.
func inSteps[T any](f *Frontend, items []T, visit func(T)) {
	for some := range slices.Chunk(items, stepSize) {
		f.locked(func() {
			for _, item := range some {
				visit(item)
			}
		})
		runtime.Gosched() // A mutex favours whoever is running, so those who wait would not get their turn.
	}
}
