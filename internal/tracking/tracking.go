// Package tracking writes the tracking events by which Tideline measures itself.
package tracking

import (
	"context"
	"math"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// The flows.
const (
	Realtime = "realtime" // From a publish to a subscriber's socket.
	Presence = "presence" // From a member's first heartbeat to a subscriber's socket.
	Feed     = "feed"     // From an activity's Kafka timestamp to being readable.
)

// A Tracker never makes its caller wait. A nil one samples nothing.
type Tracker struct {
	producer   *kgo.Client
	threshold  uint64
	dimensions string
}

// New returns a tracker that samples a share of the keys, which the caller closes.
func New(cluster *kafka.Cluster, share float64, dataCentre string) (*Tracker, error) {
	producer, err := cluster.Producer("tracking", kgo.DefaultProduceTopic(cluster.Name(kafka.Tracking)),
		kgo.ProducerLinger(250*time.Millisecond), kgo.MaxBufferedBytes(4<<20))
	t := &Tracker{producer: producer, threshold: uint64(share * (math.MaxUint32 + 1))}
	if dataCentre != "" {
		t.dimensions = string(entry.AppendQuoted([]byte(`,"dimensions":{"dc":`), dataCentre)) + "}"
	}
	return t, err
}

// Close gives Kafka a moment to take the last events.
func (t *Tracker) Close() { kafka.FlushAndClose(t.producer) }

// Sample returns the key under which to track something, or zero if it is not
// sampled. It depends on nothing else, so both ends of a flow agree.
func (t *Tracker) Sample(subject string, numbers ...int64) uint64 {
	if t == nil {
		return 0
	}
	key := xxhash.Sum64String(subject)
	for _, n := range numbers {
		key = (key ^ uint64(n)) * 0x9e3779b97f4a7c15
		key ^= key >> 29
	}
	if key>>32 >= t.threshold {
		return 0
	}
	return key
}

// Start records the start of something that is sampled.
func (t *Tracker) Start(flow string, key uint64, at time.Time) { t.write(flow, key, "start", "", at) }

// End records that it has reached one recipient.
func (t *Tracker) End(flow string, key uint64, recipient string, at time.Time) {
	t.write(flow, key, "end", recipient, at)
}

func (t *Tracker) write(flow string, key uint64, stage, recipient string, at time.Time) {
	b := entry.AppendQuoted(append(make([]byte, 0, 160), `{"flow":`...), flow)
	b = append(strconv.AppendUint(append(b, `,"key":"`...), key, 36), `","stage":"`...)
	b = strconv.AppendInt(append(append(b, stage...), `","time":`...), at.UnixMicro(), 10)
	b = entry.AppendQuoted(append(b, `,"recipient":`...), recipient)
	t.producer.TryProduce(context.Background(), &kgo.Record{Value: append(append(b, t.dimensions...), '}')}, nil)
}
