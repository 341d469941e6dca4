package realtime

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
)

// members writes a heartbeat for each connected member: when they connect, once
// in each interval, and when their last connection here ends.
type members struct {
	producer *kgo.Client

	mu sync.Mutex
	// wheel counts each member's connections. One slot beats at a time, which spreads the heartbeats over the interval.
	wheel [32]map[string]int
}

func (m *members) count(member string, change int) (connections int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	slot := &m.wheel[keyed.Partition(member, len(m.wheel))]
	if *slot == nil {
		*slot = make(map[string]int)
	}
	(*slot)[member] += change
	if (*slot)[member] == 0 {
		delete(*slot, member)
	}
	return (*slot)[member]
}

func (m *members) enter(member string) {
	if member != "" && m.count(member, 1) == 1 {
		m.beat(member)
	}
}

func (m *members) leave(member string) {
	if member != "" && m.count(member, -1) == 0 {
		m.beat(member)
	}
}

// beat drops the heartbeat if Kafka is away for long. The next says the same.
func (m *members) beat(member string) {
	value := append(entry.AppendQuoted([]byte(`{"member":`), member), '}')
	m.producer.TryProduce(context.Background(), &kgo.Record{Key: []byte(member), Value: value}, nil)
}

func (m *members) run(ctx context.Context, interval time.Duration) {
	step := interval / time.Duration(len(m.wheel))
	start := time.Now()
	// A tick can be dropped, so the time says which slots are due.
	for ticker, done := time.Tick(step), 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker:
		}
		due := int(time.Since(start) / step)
		for done = max(done, due-len(m.wheel)); done < due; done++ {
			m.mu.Lock()
			names := slices.Collect(maps.Keys(m.wheel[done%len(m.wheel)]))
			m.mu.Unlock()
			for _, member := range names {
				m.beat(member)
			}
		}
	}
}
