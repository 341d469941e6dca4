package realtime

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// heartbeatSlots is into how many groups the members are hashed. The groups take turns, which spreads the heartbeats
// over the interval.
const heartbeatSlots = 32

// heartbeats tells the presence pipeline who is connected. It writes a member's heartbeat when their first connection
// here opens, once in each interval, and when their last connection here ends.
//
// It has a lock of its own, and never takes the frontend's. Its methods may be called with or without that.
type heartbeats struct {
	producer *kgo.Client
	interval time.Duration

	// mu guards slots, which count the open connections of each member.
	mu    sync.Mutex
	slots [heartbeatSlots]map[string]int
}

// connected counts a connection that has opened. The member is empty if it has none.
func (h *heartbeats) connected(member string) {
	if member == "" {
		return
	}
	if connections := h.add(member, 1); connections == 1 {
		h.write(member)
	}
}

// disconnected undoes connected.
func (h *heartbeats) disconnected(member string) {
	if member == "" {
		return
	}
	if connections := h.add(member, -1); connections == 0 {
		h.write(member)
	}
}

// add changes the count of a member's connections, and returns the new one.
func (h *heartbeats) add(member string, change int) (connections int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	slot := keyed.Partition(member, heartbeatSlots)
	if h.slots[slot] == nil {
		h.slots[slot] = make(map[string]int)
	}
	connections = h.slots[slot][member] + change
	if connections == 0 {
		delete(h.slots[slot], member)
	} else {
		h.slots[slot][member] = connections
	}
	return connections
}

func (h *heartbeats) membersOf(slot int) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Keys(h.slots[slot]))
}

// write never waits. It drops the heartbeat if Kafka has been away for long, since the next one says the same.
func (h *heartbeats) write(member string) {
	value := entry.AppendQuoted([]byte(`{"member":`), member)
	value = append(value, '}')
	h.producer.TryProduce(context.Background(), &kgo.Record{Key: []byte(member), Value: value}, nil)
}

// run writes the heartbeats of one slot after the other, until the context ends.
func (h *heartbeats) run(ctx context.Context) {
	step := h.interval / heartbeatSlots
	start := time.Now()
	ticks := time.Tick(step)
	stepsDone := 0
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		// A tick can be dropped, so the time says which slots are due. After a long pause, each is due only once.
		stepsDue := int(time.Since(start) / step)
		stepsDone = max(stepsDone, stepsDue-heartbeatSlots)
		for ; stepsDone < stepsDue; stepsDone++ {
			for _, member := range h.membersOf(stepsDone % heartbeatSlots) {
				h.write(member)
			}
		}
	}
}

// close gives Kafka a moment to take the last heartbeats.
func (h *heartbeats) close() { kafka.FlushAndClose(h.producer) }
