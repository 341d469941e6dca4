package processor

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// The watermark
//
// Processors act on absence. A member is offline when no heartbeat has come, and a start is missing when no end has.
// But a record that a processor has not seen may only be on its way: in a source topic that the shuffle has yet to
// copy, or in the keyed topic beyond the task's offset. So timeouts go by the watermark, for which this holds:
//
//	Every record that Kafka had in a source topic at the watermark's time has been given to its processor.
//
// The watermark is found by following offsets through both stages. Each runner has a prober, which does this once a
// tick, one probe at a time:
//
//  1. It reads the clock, and then the ends of the source topics. All that was written by that time lies before them.
//  2. It waits until the shuffle's group has committed those ends, on whichever nodes its members run. A shuffle
//     commits a record only once Kafka has the items that it became, so they are all in the keyed topic now.
//  3. It reads the ends of the keyed topic. The items lie before these. It publishes them, with the time of step 1, as
//     a Probe.
//
// Each task does the last step for its own partition. Once it has processed its input up to a probe's end, its
// watermark is that probe's time. The order of the steps is the whole proof: each reading is taken after the one
// before it, so it can only include too much.
//
// The watermark therefore stands still whenever anything lags. If Kafka is away, step 1 fails. If any member of the
// shuffle is slow, dead or rebalancing, step 2 waits, and that holds up every partition, since any source partition
// may have a record for any key. If one task is behind, it alone does not reach the probe. On idle topics every step
// succeeds at once, and the watermark follows about a tick or two behind the clock.
//
// A task that is steadily behind never reaches the newest probe, because the prober replaces that every tick. So it
// holds on to the first probe that it has not reached, and takes another only after it has. Its watermark then moves
// in larger steps, but it moves.
//
// The watermark covers only what has reached Kafka. After an outage, producers may still hold records that they could
// not send. So a probe also carries the last time at which the prober failed or was held up, and a processor can allow
// producers a while from then.
//
// The prober's goroutine and the tasks share one atomic pointer, and a probe never changes once it is published.
// The rest of a task's watermark belongs to that task, and starts from zero with each new processor.
//
// The wall clock is the tempting wrong fix, and it works until the first backlog. After a minute's lag, every member
// would go offline and every start would be missing, though their records are waiting in Kafka. The records' own
// timestamps are no better. They stop when a partition is quiet, which is just when its timeouts are due, and one
// producer whose clock is ahead would expire everybody else.

// An Upstream is the shuffle that feeds a runner.
type Upstream struct {
	// Group is the shuffle's consumer group, without the prefix.
	Group string
	// Topics returns the names or patterns of the topics that the shuffle reads now.
	Topics func() []string
}

// A Probe says that all that producers wrote before some time lies before some offsets of the keyed topic.
type Probe struct {
	At   time.Time
	Ends kafka.Offsets
	// Disrupted is when Kafka was last found to be away or the process frozen, or zero.
	Disrupted time.Time
}

// A watermark is one processor's progress through the probes.
type watermark struct {
	time      time.Time
	disrupted time.Time
	// awaited is the probe that the processor is on its way to, or nil.
	awaited *Probe
}

// advance takes the latest probe, which may be nil, and the offset up to which a partition has been processed.
func (w *watermark) advance(latest *Probe, partition int32, offset int64) {
	if w.awaited != nil && offset >= w.awaited.Ends[partition] {
		w.reach(w.awaited)
	}
	if latest == nil {
		return
	}
	if offset >= latest.Ends[partition] {
		w.reach(latest)
	} else if w.awaited == nil {
		w.awaited = latest
	}
}

func (w *watermark) reach(probe *Probe) {
	w.awaited = nil
	w.time = probe.At
	w.noteDisruption(probe.Disrupted)
}

func (w *watermark) noteDisruption(at time.Time) {
	if at.After(w.disrupted) {
		w.disrupted = at
	}
}

const (
	// disruptiveDelay is a delay in reaching Kafka so long that producers may have been cut off too.
	disruptiveDelay = 2 * time.Second
	// disruptiveLag is a wait for the shuffle so long that it may have been an outage, which began after step 1.
	disruptiveLag = 10 * time.Second
)

// A prober sends probes through a shuffle. It writes nothing to Kafka, and only reads offsets.
type prober struct {
	cluster  *kafka.Cluster
	upstream *Upstream
	// keyedTopic is the full name of the topic that the shuffle writes.
	keyedTopic string
	every      time.Duration
	now        func() time.Time

	latest atomic.Pointer[Probe]
	// disrupted belongs to the goroutine that probes.
	disrupted time.Time
}

func (p *prober) run(ctx context.Context) {
	ticker := time.NewTicker(p.every)
	defer ticker.Stop()
	for {
		idleSince := p.now()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		p.probe(ctx, idleSince)
	}
}

// probe publishes one probe, unless Kafka fails. It takes the time at which the wait for this tick began, so that it
// notices a freeze during that wait.
func (p *prober) probe(ctx context.Context, idleSince time.Time) {
	at := p.now()
	sourceEnds, err := p.sourceEnds(ctx)
	if err != nil {
		p.disrupted = p.now()
		return
	}
	if now := p.now(); now.Sub(idleSince) > p.every+disruptiveDelay {
		p.disrupted = now
	}
	ends, err := p.followThroughShuffle(ctx, sourceEnds)
	if err != nil {
		return // It fails only when the context ends.
	}
	p.latest.Store(&Probe{At: at, Ends: ends, Disrupted: p.disrupted})
	if now := p.now(); now.Sub(at) > disruptiveLag {
		p.disrupted = now
	}
}

// sourceEnds returns the ends of the shuffle's topics, by topic.
func (p *prober) sourceEnds(ctx context.Context) (map[string]kafka.Offsets, error) {
	topics, err := p.cluster.Matching(ctx, p.upstream.Topics())
	if err != nil {
		return nil, err
	}
	ends := make(map[string]kafka.Offsets)
	for _, topic := range topics {
		ends[topic], err = p.cluster.Ends(ctx, topic)
		if err != nil {
			return nil, err
		}
	}
	return ends, nil
}

// followThroughShuffle waits until the shuffle has copied its topics up to some ends.
// It returns the offsets of the keyed topic before which the copies lie.
func (p *prober) followThroughShuffle(ctx context.Context, sourceEnds map[string]kafka.Offsets) (kafka.Offsets, error) {
	group := p.cluster.Name(p.upstream.Group)
	for topic, ends := range sourceEnds {
		if err := p.cluster.AwaitCommitted(ctx, group, topic, ends); err != nil {
			return nil, err
		}
	}
	return p.cluster.AwaitEnds(ctx, p.keyedTopic)
}
