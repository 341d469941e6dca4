// Package liveproto is the contract between dispatchers and frontends.
//
// Events and subscriptions share one keyed topic, sorted by live topic. So each
// has a position, and whether an event came before or after a subscription has
// the same answer on every node and after every restart.
package liveproto

import (
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// Group is the consumer group whose members own the partitions.
const Group = "dispatcher"

// RenewEvery is how often a frontend lists all its topics again.
const RenewEvery = 30 * time.Second

// The first byte of an item.
const (
	eventItem = 'e'
	leaseItem = 'l'
)

// Topics that start with a control character are out of clients' reach.
const (
	// EntityPrefix and an entity's name carry its new activities, as entries with no attributes.
	EntityPrefix = "\x00e"
	// RelationsPrefix and a viewer's name tell that their follows, mutes or blocks have changed.
	RelationsPrefix = "\x00r"
	// ConnectionPrefix and a connection's token carry the topics that it has added and removed.
	ConnectionPrefix = "\x00c"
)

// An Event is one on its way to subscribers.
type Event struct {
	Topic string
	// Data is JSON on one line, except on Tideline's own topics.
	Data      string
	Ephemeral bool
	// Time is when it was published, in Unix nanoseconds.
	Time int64
	// If it is sampled, it is tracked under this flow and key.
	Flow string
	Key  uint64
}

// Append appends the event as an item.
func (e *Event) Append(b []byte) []byte {
	b = avrobin.AppendString(avrobin.AppendString(append(b, eventItem), e.Topic), e.Data)
	return avrobin.AppendLong(avrobin.AppendString(avrobin.AppendLong(avrobin.AppendBool(b, e.Ephemeral), e.Time), e.Flow), int64(e.Key))
}

// ReadEvent reads an item, if it is an event.
func ReadEvent(item string) (_ Event, ok bool) {
	item, ok = strings.CutPrefix(item, string(eventItem))
	r := avrobin.NewReader(item)
	e := Event{Topic: r.Text(), Data: r.Text(), Ephemeral: r.Bool(), Time: r.Long(), Flow: r.Text(), Key: uint64(r.Long())}
	return e, ok && r.End() == nil
}

// A Lease changes the topics that a frontend has subscribers for, and shows that it is alive.
type Lease struct {
	// Frontend names one run of one process.
	Frontend string
	Action   Action
	Topics   []string
}

// An Action says what a lease does.
type Action int

// A renewal is a Begin, an Add for every topic, and an End, which removes all others.
const (
	Add Action = iota
	Remove
	Begin
	End
	actions
)

// Append appends the lease as an item.
func (l *Lease) Append(b []byte) []byte {
	b = avrobin.AppendLong(avrobin.AppendString(append(b, leaseItem), l.Frontend), int64(l.Action))
	return avrobin.AppendArray(b, l.Topics, avrobin.AppendString)
}

// ReadLease reads an item, if it is a lease.
func ReadLease(item string) (_ Lease, ok bool) {
	item, ok = strings.CutPrefix(item, string(leaseItem))
	r := avrobin.NewReader(item)
	l := Lease{Frontend: r.Text(), Action: Action(r.Index(int(actions))), Topics: avrobin.ReadArray(&r, (*avrobin.Reader).Text)}
	return l, ok && r.End() == nil
}
