package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A Mirror keeps a node's copy of a small compacted topic, of which it uses the first partition alone.
//
// If Kafka loses records of the topic, the copy is made anew from what is left. To keep what was lost
// is tempting, but a node that started later would lack it, and the two would differ for good.
//
// The copy itself is the caller's, who changes it in the callbacks and guards it. After the first load, only the
// goroutine in [Mirror.Run] calls those and uses the follower. Other goroutines learn of its progress from the atomic
// fields and the signal, so the mirror has no lock.
type Mirror struct {
	cluster      *Cluster
	short, topic string
	apply        func(*kgo.Record)
	// replace makes the copy anew from all the records. It is nil for a topic whose past is of no interest.
	replace  func([]*kgo.Record)
	follower *Follower
	producer *kgo.Client
	// position is the offset up to which the copy has the topic.
	position atomic.Int64
	// checksRequested counts the requests to check the copy against the topic, and checksDone those that have been met.
	checksRequested, checksDone atomic.Int64
	// polled is announced after each poll, which may have changed any of those.
	polled wakeup.Signal
}

// Mirror returns once apply has been called with the last record of each key in the topic, tombstones included.
// [Mirror.Run] goes on from there. If Kafka loses records, apply is called for each key whose value that changes.
// It gets the last record that is left of the key, or a tombstone if none is.
func (c *Cluster) Mirror(ctx context.Context, short string, apply func(*kgo.Record)) (*Mirror, error) {
	values := &valueSums{apply: apply, sums: make(map[string]uint64)}
	return c.OrderedMirror(ctx, short, values.note, values.replace)
}

// OrderedMirror is [Cluster.Mirror] for a copy that depends on the order of all records.
// It calls replace with the whole topic, at the start and whenever Kafka has lost records.
func (c *Cluster) OrderedMirror(
	ctx context.Context, short string, apply func(*kgo.Record), replace func([]*kgo.Record),
) (*Mirror, error) {
	m := &Mirror{cluster: c, short: short, topic: c.Name(short), apply: apply, replace: replace}
	if err := m.load(ctx); err != nil {
		return nil, err
	}
	var err error
	m.producer, err = c.Producer(short,
		kgo.DefaultProduceTopic(m.topic), kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0))
	if err != nil {
		m.follower.Close()
		return nil, err
	}
	return m, nil
}

// Tail is [Cluster.Mirror] for a topic whose past is of no interest.
func (c *Cluster) Tail(ctx context.Context, short string, apply func(*kgo.Record)) (*Mirror, error) {
	return c.OrderedMirror(ctx, short, apply, nil)
}

// load makes the copy anew from the topic as it is now, and follows the topic from there.
func (m *Mirror) load(ctx context.Context) error {
	ends, err := m.cluster.AwaitEnds(ctx, m.topic)
	if err != nil {
		return err
	}
	from := BookmarkAt(ends[0])
	if m.replace != nil {
		records, err := m.cluster.readAll(ctx, m.topic, Offsets{0: 0}, ends)
		if err != nil {
			return err
		}
		m.replace(records)
		if n := len(records); n > 0 && records[n-1].Offset+1 == ends[0] {
			from = BookmarkAfter(records[n-1])
		}
	}
	follower, err := m.cluster.Follow(m.short, m.topic, 0, from)
	if err != nil {
		return err
	}
	if m.follower != nil {
		m.follower.Close()
	}
	m.follower = follower
	m.position.Store(ends[0])
	return nil
}

// Run applies new records until the context ends. While it can't read the topic, the copy stays as it is.
func (m *Mirror) Run(ctx context.Context) error {
	for ctx.Err() == nil {
		requested := m.checksRequested.Load()
		if requested > m.checksDone.Load() {
			m.follower.requestCheck()
		}
		err := m.poll(ctx)
		if err == nil {
			m.cluster.Troubles().Clear(m.cause())
		} else if ctx.Err() == nil {
			m.reload(ctx, err)
		}
		if m.follower.checksDue == 0 {
			m.checksDone.Store(requested)
		}
		m.polled.Announce()
	}
	return nil
}

func (m *Mirror) poll(ctx context.Context) error {
	records, err := m.follower.Poll(ctx, pollTimeout)
	for _, r := range records {
		if !IsMarker(r) {
			m.apply(r)
		}
		m.position.Store(r.Offset + 1)
	}
	return err
}

func (m *Mirror) cause() string { return "mirror_" + m.short }

// reload starts afresh after the follower has failed.
func (m *Mirror) reload(ctx context.Context, failure error) {
	loss, isLoss := errors.AsType[*Loss](failure)
	switch {
	case !isLoss:
		m.cluster.Troubles().Raise(m.cause(), failure)
		_ = sleep(ctx, time.Second) // What follows looks at the context.
	case loss.Reused && m.replace != nil:
		m.cluster.ReportLoss(m.short, loss)
	default:
		m.cluster.config.Log.Warn("going on from where the topic is now", "reason", loss)
	}
	load := func() error { return m.load(ctx) }
	// It fails only when the context ends.
	_ = m.cluster.RetryReportingStalls(ctx, m.cause(), "reading "+m.topic, load)
}

// awaitPosition returns once the copy has reached an offset that Kafka has just given out. The caller also says the
// least that it expected, going by the copy's position before it asked. A lower offset shows that Kafka may have lost
// records. The copy would then seem to be there already, so its position counts only once it has been checked.
func (m *Mirror) awaitPosition(ctx context.Context, wanted, expected int64) error {
	var requested int64
	if wanted < expected {
		requested = m.checksRequested.Add(1)
	}
	return m.polled.Await(ctx, func() bool {
		return m.checksDone.Load() >= requested && m.position.Load() >= wanted
	})
}

// Sync returns once this node's copy has all that the topic holds now. [Mirror.Run] must be running.
func (m *Mirror) Sync(ctx context.Context) error {
	before := m.position.Load()
	ends, err := m.cluster.AwaitEnds(ctx, m.topic)
	if err != nil {
		return err
	}
	return m.awaitPosition(ctx, ends[0], before)
}

// writeTimeout is how long Kafka may be away before a write to a mirror fails.
const writeTimeout = 15 * time.Second

// Write sets a key, or with nil removes it, and returns once this node's copy shows that.
func (m *Mirror) Write(ctx context.Context, key string, value []byte) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	before := m.position.Load()
	r := &kgo.Record{Key: []byte(key), Value: value}
	if err := m.producer.ProduceSync(ctx, r).FirstErr(); err != nil {
		return fmt.Errorf("write to %s: %w", m.topic, err)
	}
	return m.awaitPosition(ctx, r.Offset+1, before+1)
}

// Close releases the mirror's connections.
func (m *Mirror) Close() {
	m.follower.Close()
	m.producer.Close()
}

// valueSums remembers a hash of each key's value, so that a copy can be told just what a loss has changed.
type valueSums struct {
	apply func(*kgo.Record)
	sums  map[string]uint64
}

func (v *valueSums) note(r *kgo.Record) {
	if r.Value == nil {
		delete(v.sums, string(r.Key))
	} else {
		v.sums[string(r.Key)] = xxhash.Sum64(r.Value)
	}
	v.apply(r)
}

// replace applies the difference between the copy and the whole topic.
func (v *valueSums) replace(records []*kgo.Record) {
	last := make(map[string]*kgo.Record)
	for _, r := range records {
		last[string(r.Key)] = r
	}
	for key := range v.sums {
		if last[key] == nil {
			v.note(&kgo.Record{Key: []byte(key)})
		}
	}
	for _, r := range records {
		sum, known := v.sums[string(r.Key)]
		unchanged := known && r.Value != nil && sum == xxhash.Sum64(r.Value)
		if last[string(r.Key)] == r && !unchanged {
			v.note(r)
		}
	}
}
