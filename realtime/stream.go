package realtime

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	maxTopics = 1000
	// maxHeld is the limit on one viewer's connections to one frontend.
	maxHeld = 100
	// joinTimeout outlasts the move of a dead dispatcher's partitions.
	joinTimeout = 25 * time.Second
)

// An opening is a request for a stream.
type opening struct {
	*connection
	topics []string
	// lastID is the client's, if it has one. from is where that says it was, unless it is lost.
	lastID string
	from   place
	lost   bool
}

func parseOpening(r *http.Request) (*opening, error) {
	values, err := api.Query(r)
	if err != nil {
		return nil, err
	}
	o := &opening{
		connection: &connection{token: rand.Text()[:tokenLength], suffix: plainSuffix, member: strings.Clone(values.Get("member"))},
		topics:     slices.Compact(slices.Sorted(slices.Values(values["topic"]))),
		lastID:     cmp.Or(r.Header.Get("Last-Event-ID"), values.Get("last_event_id")),
	}
	if len(o.topics) > maxTopics {
		return nil, validate.Refuse("topic", "is given more than %d times", maxTopics)
	}
	for _, topic := range o.topics {
		err = cmp.Or(err, validate.CheckTopic("topic", topic))
	}
	if values.Has("country") && err == nil {
		o.country, err = validate.Country("country", strings.Clone(values.Get("country")))
	}
	if o.member != "" {
		err = cmp.Or(err, validate.CheckMember(o.member))
	}
	return o, cmp.Or(err, o.vouch(auth.ViewerOf(r.Context())))
}

// vouch holds a viewer's own stream to what their token says.
func (o *opening) vouch(v *auth.Viewer) error {
	if v == nil {
		return nil
	} else if o.country != "" {
		return auth.Forbid("country", "country: a viewer can't choose their own")
	}
	err := v.CheckSelf("member", cmp.Or(o.member, v.Member))
	for _, topic := range o.topics {
		err = cmp.Or(err, v.CheckHears("topic", topic))
	}
	o.viewer = v
	o.member = v.Member
	o.country = v.Country
	return err
}

func (f *Frontend) stream(w http.ResponseWriter, r *http.Request) error {
	o, err := parseOpening(r)
	if err != nil {
		return err
	}
	header := w.Header()
	header.Set("Content-Type", "text/event-stream")
	header.Set("Cache-Control", "no-store")
	header.Set("X-Accel-Buffering", "no") // Or nginx would hold events back.
	// Clients that lose a frontend together come back apart.
	retry := fmt.Appendf(nil, "retry: %d\n", 500+mathrand.IntN(1500))

	ctx, cancel := context.WithTimeout(r.Context(), joinTimeout)
	greeting, err := f.join(ctx, o, retry)
	cancel()
	if err != nil {
		f.locked(func() { f.close(o.connection, "") })
		if problem, ok := errors.AsType[*api.Problem](err); ok && (problem.Status == http.StatusUnprocessableEntity || problem == errGreedy) {
			return err
		}
		// Any status but 200 would make an EventSource give up for good.
		_, _ = fmt.Fprintf(w, "%s: %v\n\n", retry, strings.Join(strings.Fields(err.Error()), " "))
		return nil
	}
	if r.ProtoMajor == 1 && r.TLS == nil {
		return f.adopt(w, o.connection, greeting)
	}
	ctx, o.hangUp = context.WithCancel(r.Context())
	o.wake = make(chan errand, 1)
	f.open(o.connection, greeting)
	f.pump(ctx, w, o.connection)
	f.locked(func() { f.close(o.connection, "left") })
	return nil
}

// adopt takes the socket from net/http, which lets go of its goroutines and buffers.
func (f *Frontend) adopt(w http.ResponseWriter, c *connection, greeting []*message) error {
	socket, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		f.locked(func() { f.close(c, "") })
		return err
	}
	raw, err := socket.(*net.TCPConn).SyscallConn()
	var fd int32
	if err == nil {
		err = raw.Control(func(descriptor uintptr) { fd = int32(descriptor) })
	}
	f.locked(func() {
		c.socket = socket
		c.raw = raw
		c.fd = fd
		c.hangUp = func() { _ = socket.Close() }
		if err != nil {
			f.close(c, "")
		}
	})
	// The body ends with the connection, so it needs no chunks.
	head := new(strings.Builder)
	w.Header().Set("Connection", "close")
	_ = w.Header().Write(head) // A builder can't fail.
	greeting[0] = &message{text: fmt.Appendf(nil, "HTTP/1.1 200 OK\r\n%s\r\n%s", head, greeting[0].text)}
	f.open(c, greeting)
	return nil
}

// open lets a connection's events flow, after its greeting.
func (f *Frontend) open(c *connection, greeting []*message) {
	f.locked(func() {
		if c.state == closed {
			go c.hangUp()
			return
		}
		c.state, c.queue = idle, append(greeting, c.queue...)
		f.members.enter(c.member)
		f.schedule(c)
	})
}

var (
	errDraining = errors.New("this frontend is stopping")
	errFull     = errors.New("this frontend has all the connections that it takes")
	errGreedy   = api.NewProblem(http.StatusTooManyRequests, "a viewer may hold %d streams on one frontend", maxHeld)
)

// join makes a connection's subscriptions live, and returns the event connected and those that it has missed.
//
// At one moment under the lock, it notes the hub's place and starts to queue.
// All before that place comes from the history, and all after from the queue.
func (f *Frontend) join(ctx context.Context, o *opening, retry []byte) (greeting []*message, err error) {
	if err := f.recall(ctx, o); err != nil {
		return nil, err
	}
	began := f.config.Now()
	f.locked(func() { err = f.admit(o) })
	if err == nil {
		err = f.awaitLive(ctx, o.connection)
	}
	if err == nil && o.from.positions != nil {
		err = f.paceResume(ctx, o.connection)
	}
	if err == nil && o.from.positions != nil {
		// The client's last frontend may have been ahead of this one. A place that is still ahead after a round trip is none.
		err = f.await(ctx, func() bool {
			o.lost = false
			for i, position := range o.from.positions {
				if position > f.positions[i] {
					o.lost = true
					if !f.partitions[i].confirmed.After(began) {
						return false
					}
				}
			}
			return true
		})
	}
	var until place
	f.locked(func() {
		until = f.now()
		if o.state == joining {
			o.state = replaying
		}
	})
	var missed []*message
	if err == nil && o.from.positions != nil && !o.lost {
		missed, err = f.replay(ctx, o, until)
		if errors.Is(err, liveproto.ErrGone) {
			o.lost = true
			err = nil
		}
	}
	connected := fmt.Appendf(retry, "event: connected\ndata: {\"id\":\"%s~%s\"}\n", f.config.Roster.Name(), o.token)
	switch {
	case o.lost: // If the stream breaks between the two, this id brings another reset.
		return []*message{{text: append(connected, "id: lost"...)}, resetMessage(until)}, err
	case len(missed) > 0:
		return append([]*message{newMessage(connected, o.from)}, missed...), err
	default:
		return []*message{newMessage(connected, until)}, err
	}
}

// admit needs the lock.
func (f *Frontend) admit(o *opening) error {
	switch {
	case f.draining.Load():
		return errDraining
	case len(f.connections) >= f.config.MaxConnections:
		return errFull
	case o.viewer != nil && f.held[o.member] >= maxHeld:
		return errGreedy
	case o.viewer != nil:
		f.held[o.member]++
	}
	f.connections[o.token] = o.connection
	for _, topic := range o.topics {
		f.enter(o.connection, topic)
	}
	if o.changes != nil {
		f.save(o.connection)
	}
	return nil
}

// enter needs the lock.
func (f *Frontend) enter(c *connection, topic string) {
	s := f.subscribe(topic, c, nil)
	c.subscriptions = append(c.subscriptions, s)
	if strings.HasPrefix(topic, feedPrefix) && topic != feedPrefix {
		f.joinFeed(c, s.name)
	}
}

// awaitLive returns once the dispatchers know of all of a connection's topics, and Kafka has its changes to them.
func (f *Frontend) awaitLive(ctx context.Context, c *connection) error {
	var feeds []feedSeat
	var saves int64
	f.locked(func() {
		feeds = slices.Clone(c.feeds)
		if c.changes != nil {
			saves = f.saves
		}
	})
	for _, m := range feeds {
		if err := m.first.await(ctx); err != nil {
			return err
		}
	}
	return f.await(ctx, func() bool {
		return f.saved >= saves && !slices.Contains(f.positions, 0) && !slices.ContainsFunc(c.subscriptions, func(s *subscription) bool { return !f.isLive(s) })
	})
}

// followedBy returns the entities of each of a connection's live feeds.
func (f *Frontend) followedBy(c *connection) map[*feed]entity.Set {
	followed := make(map[*feed]entity.Set)
	f.locked(func() {
		for _, m := range c.feeds {
			followed[m.feed] = m.followed
		}
	})
	return followed
}

// paceResume waits for a connection's turn to have the history of its live feeds searched, entity by entity.
func (f *Frontend) paceResume(ctx context.Context, c *connection) error {
	for fd, followed := range f.followedBy(c) {
		if err := fd.resumes.WaitN(ctx, len(followed)); err != nil {
			return err
		}
	}
	return nil
}

// replay returns the events from the client's place up to another.
func (f *Frontend) replay(ctx context.Context, o *opening, until place) (messages []*message, _ error) {
	topics := slices.Clone(o.topics)
	for _, followed := range f.followedBy(o.connection) {
		for _, e := range followed {
			topics = append(topics, liveproto.EntityPrefix+e.Name)
		}
	}
	missed, err := f.history(ctx, slices.Compact(slices.Sorted(slices.Values(topics))), func(r *liveproto.Request) bool {
		r.From, r.To = o.from.positions[r.Partition], until.positions[r.Partition]
		return r.From < r.To
	})
	at := place{o.from.epoch, slices.Clone(o.from.positions)}
	for p, events := range missed {
		for _, placed := range events {
			at.positions[p] = placed.Position + 1
			e, _ := liveproto.ReadEvent(placed.Item)
			if !strings.HasPrefix(e.Topic, liveproto.EntityPrefix) {
				messages = append(messages, eventMessage(e.Topic, e.Data, at))
				continue
			}
			activity := entry.Entry(e.Data).Fields()
			f.locked(func() {
				for _, m := range o.feeds {
					if m.hearsOn(e.Topic, &activity) && m.shows(o.connection, &activity) {
						messages = append(messages, m.notice(&activity, at))
					}
				}
			})
		}
	}
	f.metrics.replayed.Add(float64(len(messages)))
	return messages, err
}
