package realtime

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A hub is the table of subscriptions, and the one order in which events pass.
//
// One lock guards it and every connection's queue. It is never held during I/O,
// and a fan-out takes it once, where a lock for each connection would be taken for each delivery.
type hub struct {
	mu sync.Mutex
	// progress tells that a partition has moved on, or a subscription has gone live.
	progress wakeup.Signal
	place
	partitions  []partition
	connections map[string]*connection // By token.
	held        map[string]int         // How many each viewer has.
	feeds       map[string]*feed       // By topic.

	// dirty are the connections that have something to write, oldest first. Sweepers wait for them.
	dirty    []*connection
	sweeping sync.Cond
	stopped  bool
	// leasing holds a token while there are changes to tell the dispatchers.
	leasing chan struct{}
}

type partition struct {
	topics map[string]*topic
	// added are topics that the dispatcher has yet to be told of, and emptied those that may have no subscriber left.
	added, emptied []*topic
	// renew asks for all its topics to be listed again, and reset for its events to go on from there.
	renew, reset bool
	// confirmed is the time of the latest lease that has come back through the dispatcher, and awaited the next.
	confirmed time.Time
	awaited   receipt
}

type receipt struct {
	written  time.Time
	position int64
}

type topic struct {
	name        string
	partition   int32
	subscribers []*subscription
	// liveAt is the position from which the dispatcher sends its events, or 0 until that is known.
	liveAt int64
}

type subscription struct {
	*topic
	index int // In the topic's subscribers.
	// It is either one connection's or a live feed's.
	connection *connection
	feed       *feed
	// waiting is set while the events so far are to be fetched from the history.
	waiting bool
}

// A message is a Server-sent event up to the end of its id. Connections share it.
type message struct {
	text []byte
	// A sampled event has a message of its own for the few connections that report on it.
	flow string
	key  uint64
}

func (h *hub) init(epoch [3]byte, partitions int) {
	h.place = place{epoch, make([]int64, partitions)}
	h.partitions = make([]partition, partitions)
	h.connections = make(map[string]*connection)
	h.held = make(map[string]int)
	h.feeds = make(map[string]*feed)
	h.leasing, h.sweeping.L = make(chan struct{}, 1), &h.mu
	for i := range h.partitions {
		h.partitions[i] = partition{topics: make(map[string]*topic), renew: true, reset: true}
	}
}

func (h *hub) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
}

// The methods below need the lock.

func (h *hub) hurryLeases() {
	select {
	case h.leasing <- struct{}{}:
	default:
	}
}

func (h *hub) subscribe(name string, c *connection, f *feed) *subscription {
	i := keyed.Partition(name, len(h.partitions))
	p := &h.partitions[i]
	t := p.topics[name]
	if t == nil {
		t = &topic{name: strings.Clone(name), partition: i}
		p.topics[t.name], p.added = t, append(p.added, t)
		h.hurryLeases()
	}
	s := &subscription{topic: t, index: len(t.subscribers), connection: c, feed: f}
	t.subscribers = append(t.subscribers, s)
	return s
}

func (h *hub) unsubscribe(s *subscription) {
	last := len(s.subscribers) - 1
	moved := s.subscribers[last]
	s.subscribers[s.index], s.subscribers[last], moved.index = moved, nil, s.index
	s.subscribers = s.subscribers[:last]
	if last == 0 {
		p := &h.partitions[s.partition]
		p.emptied = append(p.emptied, s.topic)
		h.hurryLeases()
	}
}

func (h *hub) isLive(s *subscription) bool {
	return s.liveAt != 0 && h.positions[s.partition] >= s.liveAt
}

func (h *hub) now() place { return place{h.epoch, slices.Clone(h.positions)} }

func newMessage(head []byte, at place) *message {
	return &message{text: at.append(append(head, "id: "...))}
}

func eventMessage(topic, data string, at place) *message {
	b := append(make([]byte, 0, len(topic)+len(data)+128), `data: {"topic":`...)
	b = append(append(entry.AppendQuoted(b, topic), `,"data":`...), data...)
	return newMessage(append(b, "}\n"...), at)
}

func resetMessage(at place) *message { return newMessage([]byte("event: reset\ndata: {}\n"), at) }

// deliver passes on a frame from a partition's dispatcher.
func (h *hub) deliver(partition int32, frame liveproto.Frame) {
	p := &h.partitions[partition]
	for _, placed := range frame.Events {
		h.positions[partition] = placed.Position + 1
		if e, ok := liveproto.ReadEvent(placed.Item); ok && p.topics[e.Topic] != nil {
			h.fanOut(p.topics[e.Topic], &e)
		}
	}
	h.positions[partition] = frame.Position
	if p.awaited.position != 0 && h.positions[partition] >= p.awaited.position {
		p.confirmed = p.awaited.written
		p.awaited = receipt{}
	}
	h.progress.Announce()
}

// reporters is about how many connections report when a sampled event has been written to them.
const reporters = 8

func (h *hub) fanOut(t *topic, e *liveproto.Event) {
	var shared, sampled *message
	stride := len(t.subscribers)/reporters + 1
	next := rand.IntN(stride)
	for i, s := range t.subscribers {
		if s.feed != nil {
			s.feed.hear(s, e)
			continue
		}
		if shared == nil {
			shared = eventMessage(e.Topic, e.Data, h.place)
			sampled = &message{shared.text, e.Flow, e.Key}
		}
		m := shared
		if i == next {
			m = sampled
			next = next + stride
		}
		h.send(s.connection, m)
	}
}

// send queues a message, unless the connection is still to be given its place in the order.
func (h *hub) send(c *connection, m *message) {
	if c.state == joining || c.state == closed {
		return
	}
	c.queue, c.queued = append(c.queue, m), c.queued+len(m.text)
	h.schedule(c)
}

func (h *hub) schedule(c *connection) {
	if c.state != idle || len(c.queue) == 0 {
		return
	}
	c.state, h.dirty = busy, append(h.dirty, c)
	if len(h.dirty)%sweepSize == 1 {
		h.sweeping.Signal()
	}
}

// skip goes on from a later position of a partition, and tells those who may have missed something.
func (h *hub) skip(partition int32, to int64) {
	h.positions[partition] = to
	connections := make(map[*connection]bool)
	feeds := make(map[*feed]bool)
	for _, t := range h.partitions[partition].topics {
		for _, s := range t.subscribers {
			if s.feed != nil {
				feeds[s.feed] = true
			} else {
				connections[s.connection] = true
			}
		}
	}
	for fd := range feeds {
		if fd.watch.partition == partition {
			fd.ask() // A change in relations may be among what was missed.
		}
		for _, c := range fd.streams {
			connections[c] = true
		}
	}
	reset := resetMessage(h.place)
	for c := range connections {
		h.send(c, reset)
	}
}
