package presence

import (
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// Timeouts
//
// Nobody says that a member has left. It shows only in that their heartbeats stop. But heartbeats also stop when the
// pipeline lags, when Kafka is away and when a node restarts, and none of those may send anybody offline.
//
// A member goes through these states, counted from their last heartbeat:
//
//	up to interval + slack        connected  Queries say online.
//	up to interval + 2 × slack    expired    Queries say offline, but nothing is published. A heartbeat that comes now
//	                                         makes no event, so one that is a little late does not make a dot flicker.
//	up to 90 days                 absent     "Offline" has been published, with the last-seen time.
//	after that                    forgotten  A tombstone has been published. A member who hides is never forgotten.
//
// Those times are measured against the cutoff, and never against the clock. The cutoff is the runtime's watermark,
// before which every heartbeat that Kafka has taken has been processed. So it stands still during a lag.
//
// The watermark knows nothing of heartbeats that could not be sent. After an outage it jumps to the present, while
// the producers are still reconnecting. So after each disruption that finds anybody connected, the cutoff stays where
// it is until the watermark is a whole timeout, and the time to reconnect, past the disruption. By then everybody who
// is still there has been heard again. A restart counts as a disruption.
//
// Every member has the same timeout, so no timer or heap is needed. The connected list is in the order in which the
// last heartbeats were processed. A heartbeat moves its member to the back, and only the front is looked at. Heartbeats
// from different source partitions can be a little out of order. That can only delay a timeout, by as much.
//
// The changelog has the changes, and not the heartbeats, which are far more. A restored member who is online therefore
// has the time at which they came online. The processor commits an offset two timeouts back, so that its successor
// reads everybody's last heartbeat again. A heartbeat that has already had its effect changes nothing, which also makes
// the shuffle's repeats harmless.
//
// The task calls one method at a time, queries included, so there is no lock here.
//
// A timer for each member is the tempting wrong fix. Timers go by the clock, so after a minute's outage all of them
// would fire. Everybody would be published as offline, and then as online again, to all who watch them.

const (
	// rememberFor is how long an absent member's last-seen time is remembered.
	rememberFor = 90 * 24 * time.Hour
	// reconnectTime is how long producers and clients may take to find Kafka and a frontend again.
	reconnectTime = 5 * time.Second
	// maxChanges bounds one write, when a million go offline together.
	maxChanges = 1 << 14
)

// members is the processor of one partition.
type members struct {
	// expiry is how long after a heartbeat queries say offline, and timeout when that is published.
	expiry, timeout time.Duration
	table           memberTable
	// changes are those since the last punctuation.
	changes  []*kgo.Record
	lookback processor.Lookback

	// cutoff is the time up to which a lack of heartbeats is known to be the members' own.
	cutoff int64
	// disrupted is the latest disruption. The cutoff does not move until the watermark has reached graceUntil.
	disrupted, graceUntil time.Time
}

func newMembers(interval, slack time.Duration) *members {
	timeout := interval + 2*slack
	return &members{
		expiry:   interval + slack,
		timeout:  timeout,
		table:    newMemberTable(),
		lookback: processor.Lookback{Span: 2*timeout + reconnectTime},
	}
}

// Restore takes a change. One that can't be read leaves its member as they were, so it undoes no choice to hide.
func (ms *members) Restore(record *kgo.Record, _ time.Time) error {
	if record.Value == nil {
		ms.table.remove(ms.table.findOrAdd(string(record.Key)))
		return nil
	}
	c, err := readChange(record)
	if err != nil {
		return err
	}
	id := ms.table.findOrAdd(c.Member)
	m := ms.table.at(id)
	if c.LastSeen != nil {
		m.seen = c.LastSeen.UnixMilli()
	}
	if c.Chosen != 0 {
		m.choice = &choice{at: c.Chosen, sequence: c.Sequence, hidden: c.Hidden, seen: m.seen}
	}
	list := absentList
	if c.Online {
		list = connectedList
	}
	ms.table.moveToBack(id, list)
	return nil
}

// Process takes a signal.
func (ms *members) Process(item keyed.Item, now time.Time) error {
	s, err := readSignal(item)
	if err != nil {
		return err
	}
	id := ms.table.findOrAdd(s.member)
	switch s.action {
	case heartbeat:
		ms.applyHeartbeat(id, s.at, now)
	case hide, show:
		ms.applyChoice(ms.table.at(id), choiceOf(s, item))
	}
	return nil
}

func (ms *members) applyHeartbeat(id memberID, at int64, now time.Time) {
	m := ms.table.at(id)
	// A member who hides is restored as absent, so their last heartbeat must be able to connect them again.
	hasTimedOut := at == m.seen && !m.connected && !m.hidden()
	if at < m.seen || hasTimedOut {
		return // The heartbeat is being read again, and has had its effect.
	}
	m.seen = at
	if !m.connected && now.UnixMilli()-at > ms.expiry.Milliseconds() {
		// It has expired on its way here, and only says when the member was last seen.
		ms.table.moveToBack(id, absentList)
		return
	}
	wasOnline := m.online()
	ms.table.moveToBack(id, connectedList)
	if m.online() != wasOnline {
		ms.publish(changeOf(m))
	}
}

// applyChoice publishes a choice even if others see no difference, since the changelog must have it.
func (ms *members) applyChoice(m *member, chosen choice) {
	if !chosen.overturns(m.choice) {
		return
	}
	wasOnline := m.online()
	chosen.seen = m.seen
	m.choice = new(chosen)
	c := changeOf(m)
	c.Quiet = m.online() == wasOnline
	ms.publish(c)
}

func changeOf(m *member) change {
	c := change{Member: m.name, Presence: m.presence(), Hidden: m.hidden()}
	if m.choice != nil {
		c.Chosen = m.choice.at
		c.Sequence = m.choice.sequence
	}
	return c
}

func (ms *members) publish(c change) {
	value, _ := validate.Marshal(c) // Its times are the present or earlier, and so always marshal.
	ms.changes = append(ms.changes, &kgo.Record{Key: []byte(c.Member), Value: value})
}

// Punctuate times out the members who are due, and hands over the changes.
func (ms *members) Punctuate(moment processor.Moment) processor.Output {
	ms.advanceCutoff(moment)
	ms.disconnectSilent()
	ms.forgetLongAbsent()
	out := processor.Output{Changes: ms.changes, ResumeFrom: ms.lookback.Offset(moment)}
	ms.changes = nil
	return out
}

func (ms *members) advanceCutoff(moment processor.Moment) {
	if moment.Disrupted.After(ms.disrupted) {
		ms.disrupted = moment.Disrupted
		if ms.table.connected > 0 {
			ms.graceUntil = moment.Disrupted.Add(ms.timeout + reconnectTime)
		}
	}
	if !moment.Watermark.IsZero() && !moment.Watermark.Before(ms.graceUntil) {
		ms.cutoff = moment.Watermark.UnixMilli()
	}
}

// isSilentFor reports whether a member is known to have sent no heartbeat for some time.
func (ms *members) isSilentFor(m *member, d time.Duration) bool {
	return m.seen+d.Milliseconds() <= ms.cutoff
}

func (ms *members) disconnectSilent() {
	for len(ms.changes) < maxChanges {
		id, ok := ms.table.front(connectedList)
		if !ok || !ms.isSilentFor(ms.table.at(id), ms.timeout) {
			return
		}
		ms.table.moveToBack(id, absentList)
		if m := ms.table.at(id); !m.hidden() {
			ms.publish(changeOf(m))
		}
	}
}

func (ms *members) forgetLongAbsent() {
	for len(ms.changes) < maxChanges {
		id, ok := ms.table.front(absentList)
		if !ok || !ms.isSilentFor(ms.table.at(id), rememberFor) {
			return
		}
		m := ms.table.at(id)
		if m.hidden() {
			ms.table.unlink(id) // The member stays in the table, but no longer blocks the list.
			continue
		}
		ms.changes = append(ms.changes, &kgo.Record{Key: []byte(m.name)})
		ms.table.remove(id)
	}
}

// get answers a query.
func (ms *members) get(name string) schemas.Presence {
	id, known := ms.table.ids[name]
	if !known {
		return schemas.Presence{}
	}
	m := ms.table.at(id)
	p := m.presence()
	if ms.isSilentFor(m, ms.expiry) {
		p.Online = false
	}
	return p
}
