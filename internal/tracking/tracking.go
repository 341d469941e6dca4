// Package tracking writes the tracking events by which Tideline measures itself.
//
// Tracking never slows what it measures. Only a sample is tracked, and an event that Kafka has no room for is dropped.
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

// A Tracker never makes its caller wait. A nil one samples nothing. Its fields never change, so it needs no lock.
type Tracker struct {
	producer *kgo.Client
	// threshold is what the upper half of a key must be below to be sampled.
	threshold uint64
	// dimensions is the last member of each event, as JSON with its comma, or empty.
	dimensions string
}

// New returns a tracker that samples a share of the keys. The caller closes it.
func New(cluster *kafka.Cluster, share float64, dataCentre string) (*Tracker, error) {
	producer, err := cluster.Producer("tracking", kgo.DefaultProduceTopic(cluster.Name(kafka.Tracking)),
		kgo.ProducerLinger(250*time.Millisecond), kgo.MaxBufferedBytes(4<<20))
	if err != nil {
		return nil, err
	}
	t := &Tracker{producer: producer, threshold: uint64(share * (math.MaxUint32 + 1))}
	if dataCentre != "" {
		t.dimensions = string(entry.AppendQuoted([]byte(`,"dimensions":{"dc":`), dataCentre)) + "}"
	}
	return t, nil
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
		// Consecutive numbers must give unrelated keys. An odd multiplier carries each bit up, and the shift down.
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

// write builds the JSON by hand, since it is called on the way of live events.
func (t *Tracker) write(flow string, key uint64, stage, recipient string, at time.Time) {
	b := make([]byte, 0, 160)
	b = append(b, `{"flow":`...)
	b = entry.AppendQuoted(b, flow)
	b = append(b, `,"key":"`...)
	b = strconv.AppendUint(b, key, 36)
	b = append(b, `","stage":"`...)
	b = append(b, stage...)
	b = append(b, `","time":`...)
	b = strconv.AppendInt(b, at.UnixMicro(), 10)
	b = append(b, `,"recipient":`...)
	b = entry.AppendQuoted(b, recipient)
	b = append(b, t.dimensions...)
	b = append(b, '}')
	t.producer.TryProduce(context.Background(), &kgo.Record{Value: b}, nil)
}
