package realtime

import (
	"context"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
)

// Refreshing a live feed.
//
// A feed's subscriptions have to follow its viewer's relations. A refresh brings them up to date. One is asked for when
// a stream joins, when an event says that the relations have changed, and when such an event may have been skipped.
// It has these steps:
//
//  1. Wait until the subscription to changes in relations is live. A change after step 2 then asks for another refresh.
//  2. Read the relations from the index.
//  3. Unsubscribe from the entities that are no longer followed, and subscribe to the new ones. The new subscriptions
//     are marked as catching up, so their events are ignored.
//  4. Wait until they are live. Then, in one step under the lock, clear the marks and note the frontend's place.
//  5. Fetch from the history what the new entities have done from the time of the change up to that place, and send the
//     notices. A feed's first refresh has no change to catch up from, and skips this.
//
// Without step 5, a viewer would miss what somebody posts just after being followed. Step 4 is the same seam as in a
// resume: an event before the place comes from the history, one after it comes live, and none comes both ways.
//
// If a refresh fails, the feed may lack a follow, and its streams would miss notices without knowing. So they are
// closed, and start from the present follows when they reconnect. The exception is a failure in step 1 or 2 when no
// change is known of. That fails only the streams that were waiting to join.
//
// The cost. A refresh takes time in proportion to the viewer's follows. The viewer decides how often one is needed, by
// following and by opening streams, and every event of the frontend waits for the lock that guards the feed.
//
// So a feed has at most one worker, whatever the number of its streams, and none while it is up to date. The worker
// reads the relations and compares them with the last ones outside the lock. It takes the lock for a bounded step at a
// time, and only for what differs. Then it rests, in proportion to the follows. All that is asked of it meanwhile
// becomes one refresh. A viewer with a few hundred follows never notices the rest, and one with the most gets five
// refreshes a second.
//
// The worker also takes the feed apart once its last stream has left. To do that at once, as the stream is closed, is
// tempting. But it would hold the lock for all the subscriptions, and a viewer could reconnect to escape the rest.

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

// A refresh is one reading of a viewer's relations, and all that follows from it.
type refresh struct {
	// since is the time of the earliest change that it was asked for, in Unix nanoseconds, or 0. The frontend's lock
	// guards it until the refresh begins, and it does not change after that.
	since int64
	// done is closed once it is over. Only then may err be read.
	done chan struct{}
	err  error
}

func (r *refresh) includeChangeLocked(changedAt int64) {
	if r.since == 0 || changedAt < r.since {
		r.since = max(changedAt, liveproto.SinceEver)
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

// requestRefreshLocked returns a refresh that has yet to begin.
func (f *liveFeed) requestRefreshLocked() *refresh {
	if f.nextRefresh == nil {
		f.nextRefresh = &refresh{done: make(chan struct{})}
	}
	f.startWorkerLocked()
	return f.nextRefresh
}

func (f *liveFeed) startWorkerLocked() {
	if !f.hasWorker {
		f.hasWorker = true
		go f.work()
	}
}

// work is the feed's worker. It returns when the feed is up to date, or gone.
func (f *liveFeed) work() {
	for task := f.nextTask(); task != nil; task = f.nextTask() {
		task()
	}
}

// nextTask returns what the worker has to do, without the lock. If that is nil, the worker must end.
func (f *liveFeed) nextTask() func() {
	f.parent.mu.Lock()
	defer f.parent.mu.Unlock()
	requested := f.nextRefresh
	f.nextRefresh = nil
	if len(f.streams) > 0 {
		if requested == nil {
			f.hasWorker = false
			return nil
		}
		return func() { f.refreshAndRest(requested) }
	}

	if requested != nil {
		close(requested.done) // The streams that waited for it have left.
	}
	if len(f.followed) > 0 {
		// A stream may join while the entities are being dropped, so the worker comes back here to check.
		f.loaded = false
		return f.unfollowAll
	}
	f.parent.removeLocked(f)
	return nil
}

// refreshAndRest carries out a refresh, tells those who wait for it, and rests.
func (f *liveFeed) refreshAndRest(r *refresh) {
	relations, err := f.runRefresh(r)
	r.err = err
	close(r.done)

	rest := time.Duration(len(relations.Follows)+len(relations.Hidden)) * restPerRelation
	select {
	case <-time.After(rest):
	case <-f.parent.lifetime.Done():
	}
}

// runRefresh brings the feed up to date, or closes the streams for which it is not. It returns whatever it has read.
func (f *liveFeed) runRefresh(r *refresh) (query.Relations, error) {
	ctx, cancel := context.WithTimeout(f.parent.lifetime, joinTimeout)
	defer cancel()
	relations, err := f.readRelations(ctx)
	if err != nil {
		// Open streams lose nothing by this failure unless the relations are known to have changed.
		if r.since != 0 {
			f.closeStreams(r)
		}
		return relations, err
	}
	if err := f.update(ctx, relations, r.since); err != nil {
		f.closeStreams(r)
		return relations, err
	}
	return relations, nil
}

// readRelations is steps 1 and 2. If the relations are too many, it returns them along with the error, so that the
// worker rests for having read them.
func (f *liveFeed) readRelations(ctx context.Context) (relations query.Relations, _ error) {
	order := f.parent.order
	err := order.await(ctx, func() bool { return order.isLiveLocked(f.relationChanges.topic) })
	if err != nil {
		return relations, err
	}
	err = kafka.Retry(ctx, func() (err error) {
		relations, err = f.parent.index.Relations(ctx, entity.Named(f.viewer))
		return err
	})
	if err != nil {
		return relations, err
	}
	if len(relations.Follows) > maxLiveFollows {
		return relations, api.NewProblem(http.StatusUnprocessableEntity,
			"the viewer follows %d entities, and the limit for a live feed is %d",
			len(relations.Follows), maxLiveFollows)
	}
	return relations, nil
}

// closeStreams ends the feed's streams after a refresh has failed. It spares those that still wait for their first
// refresh, which will tell them its own outcome.
func (f *liveFeed) closeStreams(failed *refresh) {
	f.parent.mu.Lock()
	defer f.parent.mu.Unlock()
	for _, c := range slices.Clone(f.streams) {
		awaitsFailed := slices.Contains(c.feeds, joinedFeed{feed: f, firstRefresh: failed})
		awaitsNext := slices.Contains(c.feeds, joinedFeed{feed: f, firstRefresh: f.nextRefresh})
		if !awaitsFailed && !awaitsNext {
			f.parent.closeLocked(c, reasonFailed)
		}
	}
}

// update is steps 3 to 5. since is the time of the earliest change in the relations that is known of, or 0.
func (f *liveFeed) update(ctx context.Context, relations query.Relations, since int64) error {
	added := f.follow(relations)
	if err := f.awaitLive(ctx, added); err != nil {
		f.unfollowAll() // Or the next refresh would take these subscriptions for live.
		return err
	}
	until := f.startNotifying(added)

	if since == 0 && f.loaded {
		// A refresh for a new stream can find a follow before its event has told the time of it.
		since = f.parent.now().Add(-changeDelay).UnixNano()
	}
	f.loaded = true
	if since == 0 {
		return nil
	}
	return f.catchUp(ctx, added, since, until)
}

// follow makes the feed's subscriptions those of some relations, and returns the ones that are new.
func (f *liveFeed) follow(relations query.Relations) (added []*subscription) {
	mu := f.parent.mu
	topics := f.parent.topics
	before := f.followed
	after := relations.Follows.Without(relations.Hidden)
	mu.Lock()
	f.relations = relations
	f.followed = after
	mu.Unlock()

	inSteps(mu, before.Without(after), func(ref entity.Ref) {
		topics.unsubscribeLocked(f.entities[ref.Name])
		delete(f.entities, ref.Name)
	})
	inSteps(mu, after.Without(before), func(ref entity.Ref) {
		s := &subscription{feed: f, catchingUp: true}
		topics.subscribeLocked(liveproto.EntityPrefix+ref.Name, s)
		// The key shares the topic's bytes. The entity's own name would keep all the names of its reading in memory.
		name := s.topic.name[len(liveproto.EntityPrefix):]
		f.entities[name] = s
		added = append(added, s)
	})
	return added
}

func (f *liveFeed) unfollowAll() { f.follow(query.Relations{}) }

// awaitLive returns once some subscriptions are all live. Each check goes on from where the last one stopped.
func (f *liveFeed) awaitLive(ctx context.Context, pending []*subscription) error {
	order := f.parent.order
	return order.await(ctx, func() bool {
		for len(pending) > 0 && order.isLiveLocked(pending[0].topic) {
			pending = pending[1:]
		}
		return len(pending) == 0
	})
}

// startNotifying lets the events of new subscriptions count, and returns the place from which they do.
func (f *liveFeed) startNotifying(added []*subscription) eventid.Place {
	f.parent.mu.Lock()
	defer f.parent.mu.Unlock()
	for _, s := range added {
		s.catchingUp = false
	}
	return f.parent.order.place.Clone()
}

// catchUp is step 5.
func (f *liveFeed) catchUp(ctx context.Context, added []*subscription, since int64, until eventid.Place) error {
	topics := make([]string, len(added))
	for i, s := range added {
		topics[i] = s.topic.name
	}
	missed, err := f.parent.dispatchers.history(ctx, topics, func(request *liveproto.Request) bool {
		request.Since = since
		request.To = until.Positions[request.Partition]
		return true
	})
	// What some partitions have answered is of use even if another has failed.
	for _, events := range missed {
		inSteps(f.parent.mu, events, func(placed liveproto.Placed) {
			if event, ok := liveproto.ReadEvent(placed.Item); ok {
				f.notifyLocked(&event)
			}
		})
	}
	return err
}

// inSteps visits each item under the lock, which it releases between steps.
func inSteps[T any](mu *sync.Mutex, items []T, visitLocked func(T)) {
	for step := range slices.Chunk(items, stepSize) {
		mu.Lock()
		for _, item := range step {
			visitLocked(item)
		}
		mu.Unlock()
		runtime.Gosched() // A mutex favours whoever is running, so those who wait would not get their turn.
	}
}
