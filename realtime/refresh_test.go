package realtime

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

// A rig is a frontend with no Kafka, whose subscriptions go live at once, and the index that it reads.
type rig struct {
	*Frontend
	query.Index
	follows  atomic.Pointer[entity.Set] // Nil while the index is away.
	readings atomic.Int32
}

func newRig(t *testing.T, follows int) *rig {
	r := new(rig)
	r.setFollows(follows)
	r.Frontend = &Frontend{config: Config{Index: r, Now: time.Now}, lifetime: t.Context()}
	r.metrics.closed = prometheus.NewCounterVec(prometheus.CounterOpts{Name: "closed"}, []string{"reason"})
	r.init([3]byte{}, 1)
	r.positions[0] = 1
	go func() {
		for {
			select {
			case <-t.Context().Done():
				return
			case <-r.leasing:
			}
			r.locked(func() {
				for _, topic := range r.partitions[0].added {
					topic.liveAt = 1
				}
				r.partitions[0].added = nil
			})
			r.progress.Announce()
		}
	}()
	return r
}

func (r *rig) setFollows(n int) {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint("member:", i)
	}
	r.follows.Store(new(entity.NewSet(names...)))
}

func (r *rig) Relations(context.Context, entity.Ref) (query.Relations, error) {
	r.readings.Add(1)
	follows := r.follows.Load()
	if follows == nil {
		return query.Relations{}, query.ErrUnavailable
	}
	return query.Relations{Follows: *follows}, nil
}

// connect returns a stream of the viewer's feed, once that is live.
func (r *rig) connect() (*connection, error) {
	c := &connection{hangUp: func() {}}
	r.locked(func() { r.enter(c, "feed:viewer") })
	err := r.awaitLive(r.lifetime, c)
	if err != nil {
		r.locked(func() { r.close(c, "") })
		return c, err
	}
	r.open(c, nil)
	return c, nil
}

func (r *rig) mustConnect(t *testing.T) *connection {
	c, err := r.connect()
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func (r *rig) announceChange() {
	e := liveproto.Event{Topic: liveproto.RelationsPrefix + "viewer", Time: time.Now().UnixNano()}
	r.locked(func() { r.fanOut(r.partitions[0].topics[e.Topic], &e) })
}

// settled returns how many subscriptions and open streams there are once the worker is done.
func (r *rig) settled(streams ...*connection) (subscriptions, open int) {
	time.Sleep(time.Minute)
	r.locked(func() {
		for _, topic := range r.partitions[0].topics {
			subscriptions += len(topic.subscribers)
		}
		for _, c := range streams {
			if c.state != closed {
				open++
			}
		}
	})
	return subscriptions, open
}

func TestALiveFeedsWorkIsBoundedWhateverItsStreamsAndChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const follows = 5000
		r := newRig(t, follows)
		streams := []*connection{r.mustConnect(t), r.mustConnect(t), r.mustConnect(t)}
		if n, _ := r.settled(); n != follows+1+len(streams) {
			t.Errorf("there are %d subscriptions", n)
		}

		r.setFollows(follows - 1)
		r.readings.Store(0)
		for range 500 {
			r.announceChange()
			time.Sleep(time.Millisecond)
		}
		if n, _ := r.settled(); n != follows+len(streams) || r.readings.Load() > 12 {
			t.Errorf("500 changes in half a second made %d readings, and left %d subscriptions", r.readings.Load(), n)
		}

		r.locked(func() {
			for _, c := range streams {
				r.close(c, "left")
			}
		})
		if n, _ := r.settled(); n != 0 || len(r.feeds) != 0 {
			t.Errorf("%d subscriptions and %d feeds are left", n, len(r.feeds))
		}
	})
}

func TestAFailedRefreshEndsOnlyTheStreamsThatItLeavesOutOfDate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 10)
		first := r.mustConnect(t)
		r.follows.Store(nil)
		if _, err := r.connect(); !errors.Is(err, query.ErrUnavailable) {
			t.Errorf("a new stream got %v", err)
		}
		if _, open := r.settled(first); open != 1 {
			t.Error("a new stream's failure ended an open one")
		}
		r.announceChange()
		if n, open := r.settled(first); open != 0 || n != 0 {
			t.Errorf("after a change that could not be read, %d streams and %d subscriptions are left", open, n)
		}

		r.setFollows(maxLiveFollows + 1)
		_, err := r.connect()
		if problem, ok := errors.AsType[*api.Problem](err); !ok || problem.Status != http.StatusUnprocessableEntity {
			t.Errorf("with too many follows, a new stream got %v", err)
		}
	})
}
