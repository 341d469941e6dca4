package realtime

import (
	"math/rand/v2"

	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

// reporters is about how many connections report when a sampled event has been written to them.
const reporters = 8

// A merger puts the events of all partitions in the one order, and hands each to its subscribers. It has no state
// besides the order's.
type merger struct {
	order  *order
	topics *topicTable
	queue  *writeQueue
}

// deliverLocked passes on a frame from a partition's dispatcher.
func (m *merger) deliverLocked(partition int32, frame liveproto.Frame) {
	positions := m.order.place.Positions
	topics := m.topics.inPartitionLocked(partition)
	for _, placed := range frame.Events {
		positions[partition] = placed.Position + 1
		event, ok := liveproto.ReadEvent(placed.Item)
		if !ok {
			continue
		}
		// The dispatcher may not have heard yet that a topic has been dropped.
		if t := topics[event.Topic]; t != nil {
			m.fanOutLocked(t, &event)
		}
	}
	positions[partition] = frame.Position
	m.order.progress.Announce()
}

// fanOutLocked hands an event to its topic's subscribers. Its loop runs once for each delivery.
func (m *merger) fanOutLocked(t *topic, event *liveproto.Event) {
	shared := broadcast{
		message: transport.Message{Kind: transport.Event, ID: m.order.place, Topic: event.Topic, Data: event.Data},
	}
	// The reporters are evenly spaced among the subscribers, from a random start.
	stride := len(t.subscribers)/reporters + 1
	nextReporter := -1
	if event.Key != 0 {
		nextReporter = rand.IntN(stride)
	}
	for i, s := range t.subscribers {
		if s.feed != nil {
			s.feed.receiveLocked(s, event)
			continue
		}
		encoded := shared.encodedBy(s.connection.encoder)
		if i == nextReporter {
			encoded = &transport.Encoded{Bytes: encoded.Bytes, Flow: event.Flow, Key: event.Key}
			nextReporter += stride
		}
		m.queue.sendLocked(s.connection, encoded)
	}
}

// skipLocked goes on from another position of a partition, and sends a reset to all who may have missed an event by
// that. Each gets one, however many of its topics are in the partition.
func (m *merger) skipLocked(partition int32, position int64) {
	m.order.place.Positions[partition] = position

	connections := make(map[*connection]bool)
	feeds := make(map[*liveFeed]bool)
	for _, t := range m.topics.inPartitionLocked(partition) {
		for _, s := range t.subscribers {
			if s.feed != nil {
				feeds[s.feed] = true
			} else {
				connections[s.connection] = true
			}
		}
	}
	for feed := range feeds {
		feed.noteGapLocked(partition)
		for _, c := range feed.streams {
			connections[c] = true
		}
	}

	reset := broadcast{message: transport.Message{Kind: transport.Reset, ID: m.order.place}}
	for c := range connections {
		m.queue.sendLocked(c, reset.encodedBy(c.encoder))
	}
}
