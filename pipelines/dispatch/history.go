package dispatch

import (
	"cmp"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/liveproto"
)

const (
	// eventOverheadBytes is the memory that an event in a history takes besides its item.
	eventOverheadBytes = 160
	// maxReplayBytes bounds the items of one answer. A client that has missed more is told to reset.
	maxReplayBytes = liveproto.MaxFrameBytes / 2
)

// A history holds a partition's latest events, whether or not anybody subscribes to them. It belongs to a table.
//
// A frontend that changes dispatchers wants all events from some position on, so they are in one list, in order. A
// client that resumes wants a few topics out of millions, so each event also links to the one before it in its topic.
//
// The links are serial numbers, which count the events from 1 and don't change as the list loses its start. So eviction
// mends no links: one that is below firstSerial just leads nowhere.
type history struct {
	events []storedEvent
	// firstSerial is that of events[0].
	firstSerial int64
	// latest has the serial number of each topic's latest event.
	latest map[string]int64
	bytes  int
	// floor is the position from which no event is missing.
	floor int64
}

type storedEvent struct {
	placed liveproto.Placed
	topic  string
	// added is when the table processed it, in Unix nanoseconds.
	added int64
	// previous is the serial number of the topic's event before it, or 0.
	previous int64
}

func newHistory(floor int64) history {
	return history{firstSerial: 1, latest: make(map[string]int64), floor: floor}
}

func (h *history) add(placed liveproto.Placed, topic string, now time.Time) {
	serial := h.firstSerial + int64(len(h.events))
	h.events = append(h.events, storedEvent{
		placed:   placed,
		topic:    topic,
		added:    now.UnixNano(),
		previous: h.latest[topic],
	})
	h.latest[topic] = serial
	h.bytes += len(placed.Item) + eventOverheadBytes
}

// evict drops what was added before a time, and more until the rest fits in maxBytes.
func (h *history) evict(before time.Time, maxBytes int) {
	for len(h.events) > 0 {
		expired := h.events[0].added < before.UnixNano()
		if !expired && h.bytes <= maxBytes {
			return
		}
		h.dropOldest()
	}
}

func (h *history) dropOldest() {
	oldest := h.events[0]
	if h.latest[oldest.topic] == h.firstSerial {
		delete(h.latest, oldest.topic)
	}
	h.events[0] = storedEvent{} // Or the list's array would keep the item in memory.
	h.events = h.events[1:]
	h.firstSerial++
	h.bytes -= len(oldest.placed.Item) + eventOverheadBytes
	h.floor = oldest.placed.Position + 1
}

// from returns all events from a position on.
func (h *history) from(position int64) []storedEvent {
	i, _ := slices.BinarySearchFunc(h.events, position, func(event storedEvent, position int64) int {
		return cmp.Compare(event.placed.Position, position)
	})
	return h.events[i:]
}

// replay returns the events that a request asks for, in order, or [liveproto.ErrGone] if it can't return them all.
func (h *history) replay(request *liveproto.Request) ([]liveproto.Placed, error) {
	if request.Since == 0 && request.From < h.floor {
		return nil, liveproto.ErrGone
	}
	var events []liveproto.Placed
	bytes := 0
	for _, topic := range request.Topics {
		for serial := h.latest[topic]; serial >= h.firstSerial; {
			stored := &h.events[serial-h.firstSerial]
			serial = stored.previous
			if stored.placed.Position < request.From {
				break
			}
			if !isWanted(stored.placed, request) {
				continue
			}
			events = append(events, stored.placed)
			bytes += len(stored.placed.Item)
			if bytes > maxReplayBytes {
				return nil, liveproto.ErrGone
			}
		}
	}
	slices.SortFunc(events, func(a, b liveproto.Placed) int { return cmp.Compare(a.Position, b.Position) })
	return events, nil
}

// isWanted reports whether an event of a request's topics, which is not before its first position, is in its answer.
func isWanted(placed liveproto.Placed, request *liveproto.Request) bool {
	if request.To != 0 && placed.Position >= request.To {
		return false
	}
	event, _ := liveproto.ReadEvent(placed.Item) // It was read before it was added.
	if event.Ephemeral {
		return false
	}
	return request.Since == 0 || event.Time >= request.Since
}
