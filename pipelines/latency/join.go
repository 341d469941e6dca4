package latency

import (
	"fmt"
	"maps"
	"slices"
	"time"
	"unique"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

const (
	// bucketWidth is the step in which deadlines are rounded up, so that many keys share one.
	bucketWidth = int64(100 * time.Millisecond / time.Microsecond)
	// maxLead is how far ahead of the clock an event's time may be, and still count in its own window.
	maxLead = 5 * time.Minute
)

// A joinConfig is what the joins of all partitions have in common.
type joinConfig struct {
	// capacity is how many keys a join may remember. Beyond it, those with the earliest deadlines expire early.
	capacity int
	// isDeclared reports whether a flow is exempt from the limit on their number.
	isDeclared  func(flow string) bool
	deltasTopic string
	// recordBytes is the size at which a record of a checkpoint is closed.
	recordBytes int
}

// A join is the processor of one partition. It pairs each start with its ends, whichever comes first.
// Its task calls one method at a time, so it has no lock.
//
// A key is remembered for its flow's timeout from when its first event was processed. That is also how long a
// producer's repeat is recognised. The key expires when the watermark has passed its deadline, so an end that is
// only waiting in Kafka never makes its start missing. checkpoint.go says how all this survives a crash.
type join struct {
	config joinConfig
	start  processor.Start
	// restoring is set until the first item or punctuation. Events that are replayed meanwhile are not counted.
	restoring bool
	now       int64

	// These are the state, which checkpoints restore.
	keys map[uint64]keyState
	// earlyEnds holds the ends that came before their start, by key.
	earlyEnds map[uint64][]occurrence
	// byDeadline lists the keys that are due at each deadline.
	byDeadline map[int64][]uint64
	// expiredUpTo is the deadline up to which all keys have expired.
	expiredUpTo int64
	// copies drops the shuffle's repeats.
	copies keyed.Deduplicator

	// counts are those since the last checkpoint.
	counts map[window]aggregates
	// flows has the names that this join has counted under, to bound their number.
	flows map[string]bool
	log   checkpointLog
}

// A keyState is what is known of one key. An end that has a recipient leaves one too, under a key of its own, by which
// its repeats are told.
type keyState struct {
	deadline int64
	start    occurrence
	// started is set with start, and ended once an end with no recipient has come.
	started, ended bool
	// answered is set once any end has come in time, so that the start is not missing.
	answered bool
}

// An occurrence is as much of an event as is needed later.
type occurrence struct {
	time   int64
	series unique.Handle[series]
}

// A series is what many events have in common. It is interned, so a waiting key holds no strings.
type series struct {
	flow, dimensions string
	timeout          int64
}

func newJoin(config joinConfig, start processor.Start) *join {
	return &join{
		config:     config,
		start:      start,
		restoring:  true,
		keys:       make(map[uint64]keyState),
		earlyEnds:  make(map[uint64][]occurrence),
		byDeadline: make(map[int64][]uint64),
		copies:     make(keyed.Deduplicator),
		counts:     make(map[window]aggregates),
		flows:      make(map[string]bool),
	}
}

// Process takes an event, unless the last checkpoint covers it or the shuffle has copied it before.
func (j *join) Process(item keyed.Item, now time.Time) error {
	j.wake(now)
	if keyed.OffsetOf(item.Position) < j.log.inputOffset {
		return nil
	}
	if isNew := j.copies.Accept(item.Origin); !isNew {
		return nil
	}
	in := avrobin.NewReader(item.Data)
	e := readEvent(&in)
	if err := in.End(); err != nil {
		return fmt.Errorf("an item is not a tracking event: %w", err)
	}
	deadline := j.deadlineOf(&e)
	j.log.addEvent(item.Data, deadline, j.config.recordBytes)
	j.apply(&e, deadline)
	return nil
}

// wake sets the join's clock, and ends the restore if that has not ended.
func (j *join) wake(now time.Time) {
	j.now = now.UnixMicro()
	if j.restoring {
		j.finishRestore()
	}
}

// deadlineOf returns that of an event's key. A new key's lies beyond all that have expired, since a restore would
// otherwise expire it along with them.
func (j *join) deadlineOf(e *event) int64 {
	if deadline := j.keys[e.key].deadline; deadline != 0 {
		return deadline
	}
	earliest := max(j.now+e.timeout, j.expiredUpTo)
	return (earliest/bucketWidth + 1) * bucketWidth
}

// open returns a key's state, which is a new one unless it has this deadline. The caller stores it.
func (j *join) open(key uint64, deadline int64) keyState {
	state := j.keys[key]
	if state.deadline != deadline {
		state = keyState{deadline: deadline}
		j.byDeadline[deadline] = append(j.byDeadline[deadline], key)
	}
	return state
}

// apply changes the state by one event. What it does to the state depends on nothing but its arguments.
func (j *join) apply(e *event, deadline int64) {
	state := j.open(e.key, deadline)
	seen := occurrence{
		time:   e.time,
		series: unique.Make(series{flow: e.flow, dimensions: e.dimensions, timeout: e.timeout}),
	}
	isRepeat := j.markSeen(e, &state)
	switch {
	case isRepeat:
		j.count(seen, "", func(a *aggregate) { a.Repeats++ })
	case !e.end:
		state.start = seen
		for _, end := range j.earlyEnds[e.key] {
			j.match(&state, end)
		}
		delete(j.earlyEnds, e.key)
	case state.started:
		j.match(&state, seen)
	default:
		j.earlyEnds[e.key] = append(j.earlyEnds[e.key], seen)
	}
	j.keys[e.key] = state
}

// markSeen notes that an event has come, and reports whether the same one had come before.
func (j *join) markSeen(e *event, state *keyState) (isRepeat bool) {
	switch {
	case !e.end:
		isRepeat = state.started
		state.started = true
	case e.recipient == 0:
		isRepeat = state.ended
		state.ended = true
	default:
		recipientKey := e.key ^ e.recipient
		recipient := j.open(recipientKey, state.deadline)
		isRepeat = recipient.ended
		recipient.ended = true
		j.keys[recipientKey] = recipient
	}
	return isRepeat
}

// match counts an end whose start is known.
func (j *join) match(state *keyState, end occurrence) {
	took := end.time - state.start.time
	if took > state.start.series.Value().timeout {
		j.count(end, "", func(a *aggregate) { a.Orphans++ })
		return
	}
	state.answered = true
	j.count(state.start, end.series.Value().dimensions, func(a *aggregate) {
		if took < 0 {
			a.Skewed++
		} else {
			a.measure(took)
		}
	})
}

// count adds to the aggregate of the window that an event's time lies in.
// If that is too old or too far ahead, the event counts as late in the present window.
func (j *join) count(seen occurrence, endDimensions string, add func(*aggregate)) {
	if j.restoring {
		return
	}
	s := seen.series.Value()
	if !j.flows[s.flow] && len(j.flows) >= maxFlows && !j.config.isDeclared(s.flow) {
		s.flow = overflowName
	}
	j.flows[s.flow] = true
	in := window{Flow: s.flow, Start: windowStart(seen.time)}
	if seen.time < j.now-retention.Microseconds() || seen.time > j.now+maxLead.Microseconds() {
		in.Start = windowStart(j.now)
		add = func(a *aggregate) { a.Late++ }
	}
	if j.counts[in] == nil {
		j.counts[in] = make(aggregates)
	}
	add(j.counts[in].of(joinDimensions(s.dimensions, endDimensions)))
}

// expire drops the keys that are due by some time, and then the next to be due while the join is over its capacity.
// It reports whether it dropped any. A restore ignores the capacity, since it must expire just what its writer did.
func (j *join) expire(upTo int64) (expired bool) {
	for _, deadline := range slices.Sorted(maps.Keys(j.byDeadline)) {
		overCapacity := !j.restoring && len(j.keys) > j.config.capacity
		if deadline > upTo && !overCapacity {
			break
		}
		for _, key := range j.byDeadline[deadline] {
			j.expireKey(key)
		}
		delete(j.byDeadline, deadline)
		j.expiredUpTo = max(j.expiredUpTo, deadline)
		expired = true
	}
	return expired
}

// expireKey counts what has found no partner.
func (j *join) expireKey(key uint64) {
	if state := j.keys[key]; state.started && !state.answered {
		j.count(state.start, "", func(a *aggregate) { a.Missing++ })
	}
	for _, end := range j.earlyEnds[key] {
		j.count(end, "", func(a *aggregate) { a.Orphans++ })
	}
	delete(j.keys, key)
	delete(j.earlyEnds, key)
}
