package realtime

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// Resume.
//
// A client that reconnects must get each event that it has missed exactly once, or else be told that it can't. It may
// come to any frontend, and events go on being published while it joins.
//
// It brings the id of its last message. That is a place: a position for each partition, before which it has all events
// of its topics, and from which on it has none (see order.go). Call that place "from". The dispatchers hold the last
// minutes of each partition in memory, as its history, and can list a topic's events between two positions.
//
// So the missed events come from the history, and the new ones from the frontend's own order. The difficulty is the
// seam between the two. A stream joins in these steps:
//
//  1. It subscribes, and waits until all its topics are live (see leases.go). It is joining, so events pass it by.
//  2. It waits until the frontend has reached "from", since the client's last frontend may have been ahead of this one.
//  3. In one step under the lock, it notes the frontend's place as "until", and becomes replaying. Every event from
//     "until" on is now queued for it, and no earlier one has been.
//  4. Without the lock, it asks the dispatchers for its topics' events from "from" up to "until".
//  5. It opens, with a greeting in front of its queue: the message connected, and then the events of step 4.
//
// In each partition, the client then has three ranges that meet and don't overlap:
//
//	──── it had these ────┼──── from the history ────┼──── from the queue ────▶
//	                    from                       until
//
// Step 1 is why the queue has no gap, and step 2 is why it repeats nothing that the client had. A stream that brings no
// id skips steps 2 and 4. Ephemeral events are the one exception to all this, since the history does not list them.
//
// The stream can break again at any point of the greeting, so each message there has an id that is true for it. The
// message connected has "from" if missed events follow, and each of those moves its own partition's position past it.
// To give them all "until" is tempting, and would lose the rest of the replay to a client that left in the middle.
//
// To fetch the history first and subscribe afterwards is tempting too, but loses what is published between the two. To
// subscribe first, fetch all that there is and then weed out repeats would work, at the price of a position to compare
// for each connection and delivery.
//
// Reset. The client can't be given what it has missed in these cases:
//
//   - Its id is malformed, or is of a keyed topic that has since been created anew.
//   - Its id names changes to its topics that are no longer in the history (see changes.go).
//   - Its place is beyond the end of a partition, as it is after Kafka has lost a tail.
//   - A dispatcher no longer has the events from its place, has too many for one answer, or doubts the position.
//
// It then gets connected and a reset, and goes on from "until". Only the reset has that place as its id. The id of
// connected is no place, so a client that leaves between the two gets another reset when it is back.

// An opener takes a new connection up to the point where it can open. It has no state.
type opener struct {
	mu *sync.Mutex
	// node is the first part of a connection's id, by which other nodes find this one.
	node        string
	order       *order
	registry    *registry
	leases      *leaseWriter
	dispatchers *dispatcherClient
	now         func() time.Time
	replayed    prometheus.Counter
}

// A resumption is where a client stands. The zero value is that of one that has not been connected before.
type resumption struct {
	// from is the client's place, if it has one that can be resumed from.
	from eventid.Place
	// lost is set if it has missed events that it can't be given. Then from is no place.
	lost bool
}

// join admits a connection and takes it through steps 1 to 4. It returns the greeting, which is never empty. If it
// fails, the caller must close the connection.
func (o *opener) join(ctx context.Context, c *connection, request *streamRequest) ([]*transport.Encoded, error) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()

	client, err := o.readLastID(ctx, c, request.lastID)
	if err != nil {
		return nil, err
	}
	topics := withChanges(request.topics, c.changes)
	began := o.now()
	if err := o.registry.admit(c, topics); err != nil {
		return nil, err
	}
	if err := o.registry.awaitLive(ctx, c); err != nil {
		return nil, err
	}
	if client.from.IsZero() {
		until := o.startQueueing(c)
		return o.greet(c, client, nil, until), nil
	}

	if err := o.paceFeeds(ctx, c); err != nil {
		return nil, err
	}
	reached, err := o.awaitPlace(ctx, client.from, began)
	if err != nil {
		return nil, err
	}
	until := o.startQueueing(c)
	if !reached {
		return o.greet(c, resumption{lost: true}, nil, until), nil
	}
	missed, err := o.replay(ctx, c, topics, client.from, until)
	if errors.Is(err, liveproto.ErrGone) {
		return o.greet(c, resumption{lost: true}, nil, until), nil
	}
	if err != nil {
		return nil, err
	}
	return o.greet(c, client, missed, until), nil
}

// readLastID finds out where a client stands. It gives the connection, which is not admitted yet, the changes that the
// client had made to its topics.
func (o *opener) readLastID(ctx context.Context, c *connection, id string) (resumption, error) {
	if id == "" {
		return resumption{}, nil
	}
	from, token, ok := o.order.parseID(id)
	if !ok {
		return resumption{lost: true}, nil
	}
	if token == "" {
		return resumption{from: from}, nil
	}
	changes, err := loadChanges(ctx, o.dispatchers, token, c.viewer)
	if errors.Is(err, liveproto.ErrGone) {
		return resumption{lost: true}, nil
	}
	if err != nil {
		return resumption{}, err
	}
	c.changes = changes
	return resumption{from: from}, nil
}

// paceFeeds waits for a connection's turn to have the history of its live feeds searched, entity by entity.
func (o *opener) paceFeeds(ctx context.Context, c *connection) error {
	for feed, followed := range o.followedBy(c) {
		if err := feed.resumes.WaitN(ctx, len(followed)); err != nil {
			return err
		}
	}
	return nil
}

// followedBy returns the entities of each of a connection's live feeds.
func (o *opener) followedBy(c *connection) map[*liveFeed]entity.Set {
	o.mu.Lock()
	defer o.mu.Unlock()
	followed := make(map[*liveFeed]entity.Set)
	for _, joined := range c.feeds {
		followed[joined.feed] = joined.feed.followed
	}
	return followed
}

// awaitPlace is step 2. It reports false if the client's place does not exist.
//
// Any real place was in Kafka before the client came, at the time since. So once a lease that was written after that
// has come back, a position that is still ahead is none that the frontend could wait for.
func (o *opener) awaitPlace(ctx context.Context, place eventid.Place, since time.Time) (reached bool, _ error) {
	err := o.order.await(ctx, func() bool {
		reached = true
		for partition, position := range place.Positions {
			if position <= o.order.place.Positions[partition] {
				continue
			}
			reached = false
			if !o.leases.confirmedSinceLocked(int32(partition), since) {
				return false
			}
		}
		return true
	})
	return reached, err
}

// startQueueing is step 3.
func (o *opener) startQueueing(c *connection) (until eventid.Place) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.registry.startQueueingLocked(c)
	return o.order.place.Clone()
}

// replay is step 4. It returns the missed events one partition after the other, which keeps the order of each topic.
func (o *opener) replay(
	ctx context.Context, c *connection, topics []string, from, until eventid.Place,
) ([]*transport.Encoded, error) {
	topics = slices.Clone(topics)
	for _, followed := range o.followedBy(c) {
		for _, ref := range followed {
			topics = append(topics, liveproto.EntityPrefix+ref.Name)
		}
	}
	missed, err := o.dispatchers.history(ctx, distinct(topics), func(request *liveproto.Request) bool {
		request.From = from.Positions[request.Partition]
		request.To = until.Positions[request.Partition]
		return request.From < request.To
	})
	if err != nil {
		return nil, err
	}

	var messages []*transport.Encoded
	at := from.Clone()
	for partition, events := range missed {
		for _, placed := range events {
			at.Positions[partition] = placed.Position + 1
			event, _ := liveproto.ReadEvent(placed.Item) // Nothing else gets into a history.
			if strings.HasPrefix(event.Topic, liveproto.EntityPrefix) {
				messages = o.appendNotices(messages, c, &event, at)
				continue
			}
			message := transport.Message{Kind: transport.Event, ID: at, Topic: event.Topic, Data: event.Data}
			messages = append(messages, c.encoder.encode(message))
		}
	}
	o.replayed.Add(float64(len(messages)))
	return messages, nil
}

// appendNotices appends what a connection's live feeds would have made of an activity that it has missed.
func (o *opener) appendNotices(
	messages []*transport.Encoded, c *connection, event *liveproto.Event, at eventid.Place,
) []*transport.Encoded {
	activity := entry.Entry(event.Data).Fields()
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, joined := range c.feeds {
		feed := joined.feed
		if feed.countsOnLocked(event.Topic, &activity) && feed.showsLocked(c, &activity) {
			messages = append(messages, c.encoder.encode(feed.notice(&activity, at)))
		}
	}
	return messages
}

// greet returns the messages that go in front of a connection's queue.
func (o *opener) greet(
	c *connection, client resumption, missed []*transport.Encoded, until eventid.Place,
) []*transport.Encoded {
	connected := func(id eventid.Place) *transport.Encoded {
		message := transport.Message{Kind: transport.Connected, ID: id, Connection: connectionID(o.node, c.token)}
		return c.encoder.encode(message)
	}
	switch {
	case client.lost:
		reset := c.encoder.encode(transport.Message{Kind: transport.Reset, ID: until})
		return []*transport.Encoded{connected(eventid.Place{}), reset}
	case len(missed) > 0:
		return slices.Insert(missed, 0, connected(client.from))
	default:
		return []*transport.Encoded{connected(until)}
	}
}
