package dispatch

import (
	"cmp"
	"slices"
	"time"

	"github.com/tideline-feed/tideline/internal/liveproto"
)

// A history holds a partition's latest events, in order, with a chain through those of each topic.
type history struct {
	events []kept
	// first is the number of events[0], counted from 1, and last that of each topic's latest.
	first int64
	last  map[string]int64
	bytes int
	// floor is the position from which no event is missing.
	floor int64
}

type kept struct {
	liveproto.Placed
	topic    string
	added    int64 // Unix nanoseconds.
	previous int64 // The number of the topic's event before, or 0.
}

// keptBytes is the memory that an event takes besides its item.
const keptBytes = 160

func newHistory(floor int64) history {
	return history{first: 1, last: make(map[string]int64), floor: floor}
}

func (h *history) add(e liveproto.Placed, topic string, now time.Time) {
	h.events = append(h.events, kept{e, topic, now.UnixNano(), h.last[topic]})
	h.last[topic] = h.first + int64(len(h.events)) - 1
	h.bytes += len(e.Item) + keptBytes
}

// evict drops what was added before a time, and more if it takes over budget bytes.
func (h *history) evict(before time.Time, budget int) {
	for len(h.events) > 0 && (h.events[0].added < before.UnixNano() || h.bytes > budget) {
		e := h.events[0]
		if h.last[e.topic] == h.first {
			delete(h.last, e.topic)
		}
		h.events[0] = kept{}
		h.events, h.first, h.bytes, h.floor = h.events[1:], h.first+1, h.bytes-len(e.Item)-keptBytes, e.Position+1
	}
}

// from returns all events from a position on.
func (h *history) from(position int64) []kept {
	i, _ := slices.BinarySearchFunc(h.events, position, func(e kept, p int64) int { return cmp.Compare(e.Position, p) })
	return h.events[i:]
}

// replay returns the events that a client has missed.
func (h *history) replay(r *liveproto.Request) (events []liveproto.Placed, _ error) {
	if r.Since == 0 && r.From < h.floor {
		return nil, liveproto.ErrGone
	}
	bytes := 0
	for _, topic := range r.Topics {
		for n := h.last[topic]; n >= h.first && h.events[n-h.first].Position >= r.From; n = h.events[n-h.first].previous {
			k := h.events[n-h.first]
			if e, _ := liveproto.ReadEvent(k.Item); (r.To == 0 || k.Position < r.To) && !e.Ephemeral && (r.Since == 0 || e.Time >= r.Since) {
				events = append(events, k.Placed)
				bytes = bytes + len(k.Item)
				if bytes > liveproto.MaxFrameBytes/2 {
					return nil, liveproto.ErrGone
				}
			}
		}
	}
	slices.SortFunc(events, func(a, b liveproto.Placed) int { return cmp.Compare(a.Position, b.Position) })
	return events, nil
}
