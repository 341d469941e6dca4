// Package liveproto is the contract between dispatchers and frontends: the items of their keyed topic, and the calls by
// which a frontend gets events. Nodes of different releases speak it to each other, so its bytes are fixed.
//
// Events and subscriptions share one keyed topic, in which the name of a live topic decides the partition. So each has
// a position, and whether an event came before or after a subscription has the same answer on every node and after
// every restart.
//
// An item is one byte for its kind, and then its fields in Avro's binary encoding:
//
//	'e' | topic | data | ephemeral | time | flow | key
//	'l' | frontend | action | topic…
package liveproto

import (
	"strings"

	"github.com/tideline-feed/tideline/internal/codec/avrobin"
)

// Group is the consumer group whose members own the partitions.
const Group = "dispatcher"

// The first byte of an item.
const (
	eventItem = 'e'
	leaseItem = 'l'
)

// Tideline's own topics start with a control character, which puts them out of clients' reach.
const (
	// EntityPrefix and an entity's name carry its new activities, as entries with no attributes.
	EntityPrefix = "\x00e"
	// RelationsPrefix and a viewer's name tell that their follows, mutes or blocks have changed.
	RelationsPrefix = "\x00r"
	// ConnectionPrefix and a connection's token carry the topics that it has added and removed.
	ConnectionPrefix = "\x00c"
)

// An Event is something that was published, on its way to subscribers.
type Event struct {
	Topic string
	// Data is JSON on one line, except on Tideline's own topics.
	Data string
	// Ephemeral is set if it is not for clients that reconnect.
	Ephemeral bool
	// Time is when it was published, in Unix nanoseconds.
	Time int64
	// Unless Key is zero, the event is sampled, and is tracked under this flow and key.
	Flow string
	Key  uint64
}

// Append appends the event as an item.
func (e *Event) Append(b []byte) []byte {
	b = append(b, eventItem)
	b = avrobin.AppendString(b, e.Topic)
	b = avrobin.AppendString(b, e.Data)
	b = avrobin.AppendBool(b, e.Ephemeral)
	b = avrobin.AppendLong(b, e.Time)
	b = avrobin.AppendString(b, e.Flow)
	return avrobin.AppendLong(b, int64(e.Key))
}

// ReadEvent reads an item, if it is an event. The event's strings share the item's memory.
func ReadEvent(item string) (event Event, ok bool) {
	fields, isEvent := strings.CutPrefix(item, string(eventItem))
	if !isEvent {
		return Event{}, false
	}
	in := avrobin.NewReader(fields)
	event.Topic = in.Text()
	event.Data = in.Text()
	event.Ephemeral = in.Bool()
	event.Time = in.Long()
	event.Flow = in.Text()
	event.Key = uint64(in.Long())
	return event, in.End() == nil
}
