package processor

import (
	"context"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// arrivals tells when records reached Kafka, whatever their producers' clocks
// say. It looks at the ends of a topic once a second, and a record came between
// the last look that lacks it and the first that has it.
type arrivals struct{ looks atomic.Pointer[[]look] }

// A look says that the ends were these at some moment from began to ended.
type look struct {
	began, ended time.Time
	ends         kafka.Offsets
}

const maxLooks = 600

// watch returns once it has had a first look.
func (a *arrivals) watch(ctx context.Context, site Site, topic string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	take := func() {
		began := site.Now()
		if ends, err := site.Kafka.AwaitEnds(ctx, topic); err == nil {
			a.add(look{began, site.Now(), ends})
		}
	}
	take()
	var watching sync.WaitGroup
	watching.Go(func() {
		for ticker := time.Tick(time.Second); ; take() {
			select {
			case <-ctx.Done():
				return
			case <-ticker:
			}
		}
	})
	return func() {
		cancel()
		watching.Wait()
	}
}

func (a *arrivals) all() []look {
	if looks := a.looks.Load(); looks != nil {
		return *looks
	}
	return nil
}

func (a *arrivals) add(l look) {
	looks := a.all()
	a.looks.Store(new(append(slices.Clip(looks[max(len(looks)+1-maxLooks, 0):]), l)))
}

// of returns a record's timestamp if that is possible, and else the nearest time that is.
func (a *arrivals) of(r *kgo.Record, now time.Time) time.Time {
	looks := a.all()
	first := sort.Search(len(looks), func(i int) bool { return looks[i].ends[r.Partition] > r.Offset })
	latest := now
	if first < len(looks) {
		latest = looks[first].ended
	}
	switch {
	case !hasTimestamp(r):
		return latest
	case first == 0 && r.Timestamp.After(latest.Add(time.Minute)):
		return time.Unix(0, 0) // It was there before we looked, and its clock is no guide to how long.
	case r.Timestamp.After(latest):
		return latest
	case first > 0 && r.Timestamp.Before(looks[first-1].began.Add(-time.Second)): // A producer may linger.
		return latest
	default:
		return r.Timestamp
	}
}
