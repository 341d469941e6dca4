package dispatch

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A table reads the events and the leases of its partition in one order. A lease changes who subscribes to what. An
// event goes into the history, and into the stream of each frontend that subscribes to its topic at that point.
//
// Restoring. A table has no changelog. Its successor reads the partition again, from the earlier of two offsets: where
// the partition was as long ago as the history lasts, and the start of each frontend's latest complete renewal. The
// first restores the history, and the second a whole list of each frontend's topics.
//
// Expiry. A frontend that has died writes no more leases, and is forgotten after three renewals' time. To go by leases
// alone is tempting. But while Kafka is away nobody can write one, and every client would get a reset when it is back.
// So an open stream also shows that a frontend is alive.
//
// Lost tails. When Kafka has lost the end of the partition, it gives the same positions to other items. A frontend or a
// client may then hold a position that looks valid, and would silently miss the new events before it. So a table that
// starts after such a loss doubts positions for as long as the history lasts:
//
//   - It answers a client's position up to the old end of the partition with [liveproto.ErrGone].
//   - It answers a frontend so until that has renewed since the table started. A frontend that gets this answer resets
//     its clients, renews, and asks again from the end of that renewal.

// leaseTerm is how long a frontend is remembered that neither writes nor listens.
const leaseTerm = 3 * liveproto.RenewEvery

// errNotYet reports a position that the table has yet to reach.
var errNotYet = errors.New("this node has not got that far in the partition")

type tableConfig struct {
	// retention is how long the history holds an event, and historyBytes is the most memory that it may take.
	retention    time.Duration
	historyBytes int
	// onDispatch is told of each new event that has a subscriber, and onFeedLease of each lease for a live feed.
	onDispatch  func(*liveproto.Event)
	onFeedLease func()
}

// A table is the processor of one partition of the keyed topic. The runner's lock for that partition guards it, and the
// routes take that lock too.
type table struct {
	config        tableConfig
	history       history
	subscriptions subscriptions
	// origins tells the items that a shuffle has copied twice.
	origins  keyed.Deduplicator
	lookback processor.Lookback

	// position is that before which all items have been processed.
	position int64
	// restoredUntil is where the partition ended when the table started. An earlier table may have had what is before.
	restoredUntil int64
	// doubtedUntil is where the partition ended before Kafka lost its tail, or 0 if no position is in doubt.
	doubtedUntil int64
	// started is the time of the first punctuation.
	started time.Time
}

func newTable(start processor.Start, config tableConfig) *table {
	return &table{
		config:        config,
		history:       newHistory(keyed.PositionOf(start.From)),
		subscriptions: newSubscriptions(),
		origins:       make(keyed.Deduplicator),
		lookback:      processor.Lookback{Span: config.retention},
		restoredUntil: keyed.PositionOf(start.End),
		doubtedUntil:  keyed.PositionOf(start.Reused),
	}
}

// Restore is never called, since a table has no changelog.
func (*table) Restore(*kgo.Record, time.Time) error { return nil }

// Process takes an event or a lease.
func (t *table) Process(item keyed.Item, now time.Time) error {
	if isNew := t.origins.Accept(item.Origin); !isNew {
		return nil
	}
	if event, ok := liveproto.ReadEvent(item.Data); ok {
		t.dispatch(&event, liveproto.Placed{Position: item.Position, Item: item.Data}, now)
		return nil
	}
	if lease, ok := liveproto.ReadLease(item.Data); ok {
		t.applyLease(lease, keyed.OffsetOf(item.Position), now)
		return nil
	}
	return errors.New("an item is neither an event nor a lease")
}

func (t *table) dispatch(event *liveproto.Event, placed liveproto.Placed, now time.Time) {
	t.history.add(placed, event.Topic, now)
	subscribers := t.subscriptions.byTopic[event.Topic]
	for _, f := range subscribers {
		f.send(placed)
	}
	if len(subscribers) > 0 && placed.Position >= t.restoredUntil {
		t.config.onDispatch(event)
	}
}

func (t *table) applyLease(lease liveproto.Lease, offset int64, now time.Time) {
	f := t.subscriptions.apply(lease, offset, now)
	if f.stream != nil {
		f.stream.due = true // Its clients wait for the frame that shows that their subscriptions are live.
	}
	if lease.Action == liveproto.Add && slices.ContainsFunc(lease.Topics, isRelationsTopic) {
		t.config.onFeedLease()
	}
}

// isRelationsTopic reports whether a topic is the one that every live feed subscribes to, whomever its viewer follows.
func isRelationsTopic(topic string) bool { return strings.HasPrefix(topic, liveproto.RelationsPrefix) }

// Punctuate sends on what has been processed, drops what has expired, and says from where a successor has to read.
func (t *table) Punctuate(moment processor.Moment) processor.Output {
	t.position = keyed.PositionOf(moment.Offset)
	if t.started.IsZero() {
		t.started = moment.Now
	}
	if moment.Now.Sub(t.started) > t.config.retention {
		t.doubtedUntil = 0
	}
	t.history.evict(moment.Now.Add(-t.config.retention), t.config.historyBytes)

	resumeFrom := t.lookback.Offset(moment)
	for name, f := range t.subscriptions.frontends {
		switch {
		case f.stream != nil:
			f.lastHeard = moment.Now
			f.stream.wakeIfDue()
		case moment.Now.Sub(f.lastHeard) > leaseTerm:
			t.subscriptions.forget(name)
		}
		// A frontend with no complete renewal holds the offset where it is.
		resumeFrom = min(resumeFrom, max(f.completeRenewal, 0))
	}
	return processor.Output{ResumeFrom: resumeFrom}
}

// missed returns the events that a client has missed.
func (t *table) missed(request *liveproto.Request) ([]liveproto.Placed, error) {
	if t.position < request.To {
		return nil, errNotYet
	}
	byPosition := request.Since == 0
	if byPosition && t.doubtedUntil > 0 && request.From <= t.doubtedUntil {
		return nil, liveproto.ErrGone
	}
	return t.history.replay(request)
}
