package realtime

import (
	"context"
	"slices"
	"sync"

	"github.com/tideline-feed/tideline/internal/wakeup"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
)

// The one order.
//
// Kafka orders the events of one partition, and a live topic is in one partition. But a stream has topics in many
// partitions, and its client remembers only one thing when it reconnects: the id of its last message. That id has to
// say how far the client has got in all of them.
//
// So a frontend merges the partitions into one sequence, in whatever order their frames happen to take its lock. Its
// place in that sequence is a position for each partition. Two things hold whenever the lock is free:
//
//   - Every event before the place is in the queue of each connection that was subscribed to its topic and had
//     finished joining, or has been written from there. No event at or after the place is.
//   - Each connection's queue is in the order of the sequence, and only one goroutine at a time writes from it.
//
// The merger keeps both by doing two things in one step: it moves the place just past an event, and queues the event
// for its subscribers with that place as its id. A client that has a message therefore has all events of its topics
// before the message's id, and none after.
//
// The id is the same for all who get the event, which is why the event can be encoded once. To give each connection an
// id of its own, with only the partitions that it uses, is tempting, as it would be shorter. It would also take an
// encoding for each delivery.
//
// Two frontends interleave the partitions differently, so only the events of one partition have the same order on both.
// That does not matter to an id. Positions are Kafka's, and mean the same everywhere.
//
// A partition's position also moves when there is no event for this frontend, since a dispatcher sends a frame at least
// once a second. It jumps only in a reset, which leases.go explains, and then the subscribers are told.

// An order is the frontend's place in its sequence of events. The frontend's lock guards it, and only the merger moves
// it. The place's epoch and its number of positions never change.
type order struct {
	mu    *sync.Mutex
	place eventid.Place
	// progress tells that the place has moved, or that leases have been written.
	progress wakeup.Signal
}

func newOrder(mu *sync.Mutex, epoch eventid.Epoch, partitions int) *order {
	return &order{mu: mu, place: eventid.Place{Epoch: epoch, Positions: make([]int64, partitions)}}
}

func (o *order) partitions() int { return len(o.place.Positions) }

// parseID reads an id that this frontend or another has given out.
func (o *order) parseID(id string) (place eventid.Place, token string, ok bool) {
	return eventid.Parse(id, o.place.Epoch, o.partitions())
}

// position returns the position of the next event that is due from a partition.
func (o *order) position(partition int32) int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.place.Positions[partition]
}

// startedLocked reports whether every partition has its first position. An id from before that could not be resumed.
func (o *order) startedLocked() bool { return !slices.Contains(o.place.Positions, 0) }

// isLiveLocked reports whether the dispatcher sends all of a topic's events from the present place on.
func (o *order) isLiveLocked(t *topic) bool {
	return t.liveAt != 0 && o.place.Positions[t.partition] >= t.liveAt
}

// await returns once a condition holds. It checks that under the lock, now and after any progress.
func (o *order) await(ctx context.Context, holdsLocked func() bool) error {
	return o.progress.Await(ctx, func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		return holdsLocked()
	})
}
