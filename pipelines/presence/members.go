package presence

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// A signal is a heartbeat, or a choice to hide or to show, as an item.
type signal struct {
	member string
	action action
	at     int64 // Unix milliseconds, like all times here.
}

type action int

const (
	beat action = iota
	hide
	show
	actions
)

func (s signal) append(b []byte) []byte {
	return avrobin.AppendLong(avrobin.AppendLong(avrobin.AppendString(b, s.member), int64(s.action)), s.at)
}

func readSignal(item keyed.Item) (signal, error) {
	r := avrobin.NewReader(item.Data)
	s := signal{r.Text(), action(r.Index(int(actions))), r.Long()}
	if err := r.End(); err != nil {
		return s, fmt.Errorf("an item is not a heartbeat: %w", err)
	}
	return s, nil
}

// A change is a record of the presence topic, which is also the changelog.
type change struct {
	Member string `json:"member"`
	schemas.Presence
	Hidden bool `json:"hidden,omitempty"`
	// Chosen is when the member last chose to hide or to show.
	Chosen int64 `json:"chosen,omitempty"`
	// Sequence is that of the choice's record. It orders the choices of one millisecond.
	Sequence int64 `json:"sequence,omitempty"`
	// Quiet is set if nothing has changed that others can see.
	Quiet bool `json:"quiet,omitempty"`
}

func readChange(r *kgo.Record) (change, error) {
	var c change
	if err := json.Unmarshal(r.Value, &c); err != nil {
		return c, fmt.Errorf("it is not a change of presence: %w", err)
	}
	if c.Member != string(r.Key) {
		return c, errors.New("it is not a change of presence: its member is not its key")
	}
	return c, nil
}

// members is the processor of one partition.
//
// Every member has the same timeout, so a list in the order of the last
// heartbeat is the whole timing wheel: a heartbeat moves its member to the back,
// and only the front can be due. Those who are not connected have a list of their own.
type members struct {
	interval, slack time.Duration
	index           map[string]int32
	// all starts with the heads of the two lists, which are rings. free are places in it to use again.
	all  []member
	free []int32

	connected int
	changes   []*kgo.Record
	lookback  processor.Lookback
	// horizon is the time up to which an absence of heartbeats is known to be one.
	horizon              int64
	disrupted, heldUntil time.Time
}

type member struct {
	name           string
	seen           int64
	previous, next int32
	connected      bool
	// choice is nil for the many who have never hidden.
	choice *choice
}

type choice struct {
	at, sequence int64
	hidden       bool
	// seen is what others are told while the member hides.
	seen int64
}

func choiceOf(s signal, item keyed.Item) choice {
	return choice{at: s.at, sequence: item.Origin.Sequence, hidden: s.action == hide}
}

// overturns reports whether a choice differs from the last, which may be nil, and is not one that is being read again.
func (c choice) overturns(last *choice) bool {
	if last == nil {
		return c.hidden
	}
	later := c.at > last.at || c.at == last.at && c.sequence > last.sequence
	return later && c.hidden != last.hidden
}

const (
	connectedList int32 = iota
	absentList
)

const (
	// remembered is how long an absent member's last-seen time is kept.
	remembered = 90 * 24 * time.Hour
	// regrouping is how long producers and clients may take to find Kafka and a frontend again.
	regrouping = 5 * time.Second
	// maxChanges bounds one write, when a million go offline together.
	maxChanges = 1 << 14
)

func newMembers(interval, slack time.Duration) *members {
	return &members{
		interval: interval,
		slack:    slack,
		index:    make(map[string]int32),
		all:      []member{{previous: connectedList, next: connectedList}, {previous: absentList, next: absentList}},
		lookback: processor.Lookback{Span: 2*(interval+2*slack) + regrouping}, // Enough to hear everyone's last heartbeat again.
	}
}

func (m *member) hidden() bool { return m.choice != nil && m.choice.hidden }

func (m *member) presence() schemas.Presence {
	p := schemas.Presence{Online: m.connected && !m.hidden()}
	seen := m.seen
	if m.hidden() {
		seen = m.choice.seen
	}
	if seen != 0 {
		p.LastSeen = new(time.UnixMilli(seen).UTC())
	}
	return p
}

func (ms *members) find(name string) int32 {
	i, known := ms.index[name]
	if known {
		return i
	}
	if n := len(ms.free); n > 0 {
		i = ms.free[n-1]
		ms.free = ms.free[:n-1]
	} else {
		i = int32(len(ms.all))
		ms.all = append(ms.all, member{})
	}
	name = strings.Clone(name)
	ms.index[name], ms.all[i] = i, member{name: name, previous: i, next: i}
	ms.moveTo(i, absentList)
	return i
}

// moveTo puts a member at the back of a list or, with its own number, in none.
func (ms *members) moveTo(i, list int32) {
	m := &ms.all[i]
	ms.all[m.previous].next, ms.all[m.next].previous = m.next, m.previous
	if m.connected {
		ms.connected--
	}
	m.previous = i
	m.next = i
	m.connected = list == connectedList
	if m.connected {
		ms.connected++
	}
	last := ms.all[list].previous
	m.previous = last
	m.next = list
	ms.all[last].next = i
	ms.all[list].previous = i
}

func (ms *members) forget(i int32) {
	ms.moveTo(i, i)
	delete(ms.index, ms.all[i].name)
	ms.all[i], ms.free = member{}, append(ms.free, i)
}

func (ms *members) Restore(r *kgo.Record, _ time.Time) error {
	if r.Value == nil {
		ms.forget(ms.find(string(r.Key)))
		return nil
	}
	// What can't be read leaves the member as they were, so that it does not undo a choice to hide.
	c, err := readChange(r)
	if err != nil {
		return err
	}
	i := ms.find(c.Member)
	m := &ms.all[i]
	list := absentList
	if c.LastSeen != nil {
		m.seen = c.LastSeen.UnixMilli()
	}
	if c.Chosen != 0 {
		m.choice = &choice{at: c.Chosen, sequence: c.Sequence, hidden: c.Hidden, seen: m.seen}
	}
	if c.Online {
		list = connectedList
	}
	ms.moveTo(i, list)
	return nil
}

func (ms *members) Step(item keyed.Item, now time.Time) error {
	s, err := readSignal(item)
	if err != nil {
		return err
	}
	i := ms.find(s.member)
	m := &ms.all[i]
	was := m.connected && !m.hidden()
	switch {
	case s.action != beat:
		if c := choiceOf(s, item); c.overturns(m.choice) {
			c.seen = m.seen
			m.choice = new(c)
			ms.publish(m, was == (m.connected && !m.hidden()))
		}
	case s.at < m.seen || s.at == m.seen && !m.connected && !m.hidden():
		// It is being read again, and has had its effect.
	case m.connected || now.UnixMilli()-s.at <= (ms.interval+ms.slack).Milliseconds():
		m.seen = s.at
		ms.moveTo(i, connectedList)
		if !was && !m.hidden() {
			ms.publish(m, false)
		}
	default: // It has expired on its way here, but still says when the member was last seen.
		m.seen = s.at
		ms.moveTo(i, absentList)
	}
	return nil
}

func (ms *members) publish(m *member, quiet bool) {
	c := change{Member: m.name, Presence: m.presence(), Hidden: m.hidden(), Quiet: quiet}
	if m.choice != nil {
		c.Chosen = m.choice.at
		c.Sequence = m.choice.sequence
	}
	value, _ := validate.Marshal(c) // Its times are the present or earlier, and so always marshal.
	ms.changes = append(ms.changes, &kgo.Record{Key: []byte(m.name), Value: value})
}

func (ms *members) Settle(t processor.Moment) processor.Output {
	// After a disruption, everybody gets the time that it takes to be heard again.
	timeout := ms.interval + 2*ms.slack
	if t.Disrupted.After(ms.disrupted) {
		ms.disrupted = t.Disrupted
		if ms.connected > 0 {
			ms.heldUntil = t.Disrupted.Add(timeout + regrouping)
		}
	}
	if !t.Horizon.IsZero() && !t.Horizon.Before(ms.heldUntil) {
		ms.horizon = t.Horizon.UnixMilli()
	}
	for i := ms.all[connectedList].next; i != connectedList && ms.all[i].seen+timeout.Milliseconds() <= ms.horizon && len(ms.changes) < maxChanges; i = ms.all[connectedList].next {
		ms.moveTo(i, absentList)
		if !ms.all[i].hidden() {
			ms.publish(&ms.all[i], false)
		}
	}
	for i := ms.all[absentList].next; i != absentList && ms.all[i].seen+remembered.Milliseconds() <= ms.horizon && len(ms.changes) < maxChanges; i = ms.all[absentList].next {
		if ms.all[i].hidden() {
			ms.moveTo(i, i) // A choice to hide is never forgotten.
		} else {
			ms.changes = append(ms.changes, &kgo.Record{Key: []byte(ms.all[i].name)})
			ms.forget(i)
		}
	}
	out := processor.Output{Changes: ms.changes, Keep: ms.lookback.Offset(t)}
	ms.changes = nil
	return out
}

// get answers offline from when an entry expires, which is the slack before that is published.
func (ms *members) get(name string) schemas.Presence {
	i, known := ms.index[name]
	if !known {
		return schemas.Presence{}
	}
	p := ms.all[i].presence()
	p.Online = p.Online && ms.all[i].seen+(ms.interval+ms.slack).Milliseconds() > ms.horizon
	return p
}
