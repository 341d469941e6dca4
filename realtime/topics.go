package realtime

import (
	"maps"
	"slices"
	"strings"

	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

// A topicTable says who subscribes to which topic on this frontend, and what of that the dispatchers have yet to be
// told. The frontend's lock guards it, with its topics and their subscriptions.
//
// A topic stays in the table after its last subscriber has left, until the lease writer takes the changes. If another
// subscriber comes before that, the topic has never stopped being live, and no lease is needed.
type topicTable struct {
	partitions []partitionTopics
	leasesDue  wakeup.Trigger
}

type partitionTopics struct {
	byName map[string]*topic
	// added are the topics that are new since the changes were last taken. emptied are those that have been without a
	// subscriber since then, and may have one again.
	added   []*topic
	emptied []*topic
}

type topic struct {
	name        string
	partition   int32
	subscribers []*subscription
	// liveAt is the position from which the dispatcher sends its events, or 0 until that is known.
	liveAt int64
}

// A subscription is the interest of one connection, or of one live feed, in one topic.
type subscription struct {
	topic *topic
	// index is its own in the topic's subscribers, so that it can be removed without a search.
	index int
	// Exactly one of these is set.
	connection *connection
	feed       *liveFeed
	// catchingUp is set while a live feed ignores the topic's events, because it will fetch them from the history.
	catchingUp bool
}

func newTopicTable(partitions int, leasesDue wakeup.Trigger) *topicTable {
	table := &topicTable{partitions: make([]partitionTopics, partitions), leasesDue: leasesDue}
	for i := range table.partitions {
		table.partitions[i].byName = make(map[string]*topic)
	}
	return table
}

// inPartitionLocked returns a partition's topics by name. The caller must not change the map.
func (table *topicTable) inPartitionLocked(partition int32) map[string]*topic {
	return table.partitions[partition].byName
}

// namesLocked returns the names of a partition's topics.
func (table *topicTable) namesLocked(partition int32) []string {
	return slices.Collect(maps.Keys(table.partitions[partition].byName))
}

// subscribeLocked adds a new subscription to the named topic.
func (table *topicTable) subscribeLocked(name string, s *subscription) {
	partition := keyed.Partition(name, len(table.partitions))
	topics := &table.partitions[partition]
	t := topics.byName[name]
	if t == nil {
		// The name may be part of a request's URL, all of which it would keep in memory.
		t = &topic{name: strings.Clone(name), partition: partition}
		topics.byName[t.name] = t
		topics.added = append(topics.added, t)
		table.leasesDue.Fire()
	}
	s.topic = t
	s.index = len(t.subscribers)
	t.subscribers = append(t.subscribers, s)
}

// unsubscribeLocked removes a subscription, by moving its topic's last one into the gap.
func (table *topicTable) unsubscribeLocked(s *subscription) {
	t := s.topic
	last := len(t.subscribers) - 1
	moved := t.subscribers[last]
	moved.index = s.index
	t.subscribers[s.index] = moved
	t.subscribers[last] = nil
	t.subscribers = t.subscribers[:last]

	if len(t.subscribers) == 0 {
		topics := &table.partitions[t.partition]
		topics.emptied = append(topics.emptied, t)
		table.leasesDue.Fire()
	}
}

// takeChangesLocked drops a partition's topics that have no subscriber. It returns the topics that have come and the
// names of those that have gone since the last call.
func (table *topicTable) takeChangesLocked(partition int32) (added []*topic, removed []string) {
	topics := &table.partitions[partition]
	for _, t := range topics.emptied {
		// A topic is listed each time that it was emptied, but is removed once.
		if len(t.subscribers) == 0 && topics.byName[t.name] == t {
			delete(topics.byName, t.name)
			removed = append(removed, t.name)
		}
	}
	added = slices.DeleteFunc(topics.added, func(t *topic) bool { return len(t.subscribers) == 0 })
	topics.added = nil
	topics.emptied = nil
	return added, removed
}

// markLiveLocked notes the position from which the dispatcher sends the events of some topics.
func (*topicTable) markLiveLocked(topics []*topic, position int64) {
	for _, t := range topics {
		t.liveAt = position
	}
}

// limitLiveAtLocked has no topic of a partition wait for a position beyond the given one.
func (table *topicTable) limitLiveAtLocked(partition int32, position int64) {
	for _, t := range table.partitions[partition].byName {
		t.liveAt = min(t.liveAt, position)
	}
}
