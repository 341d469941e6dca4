package dispatch

import (
	"slices"
	"strings"
	"time"

	"github.com/tideline-feed/tideline/internal/liveproto"
)

// noOffset stands for a renewal that has not been seen.
const noOffset = -1

// subscriptions is what the leases of one partition add up to: which frontend wants which topic. It belongs to a table.
//
// A lease's strings share the memory of its whole record, so each that becomes a key is cloned. That goes for a key
// that is there already too, since an assignment to a map replaces the key along with the value.
type subscriptions struct {
	// frontends are by name.
	frontends map[string]*frontend
	// byTopic has the frontends that subscribe to each topic, and no empty list.
	byTopic map[string][]*frontend
}

// A frontend is what a table knows of one.
type frontend struct {
	// lastHeard is when it last wrote a lease, or had a stream.
	lastHeard time.Time
	// renewal counts its renewals, and topics has the one in which each topic was last added.
	renewal int
	topics  map[string]int
	// latestRenewal is the offset at which its latest renewal began, and completeRenewal the same for the latest that
	// has also ended. Until one has, the table may lack some of its topics.
	latestRenewal   int64
	completeRenewal int64
	// stream is nil unless it is listening here.
	stream *stream
}

func newSubscriptions() subscriptions {
	return subscriptions{frontends: make(map[string]*frontend), byTopic: make(map[string][]*frontend)}
}

// apply takes a lease, which is at the given offset, and returns the frontend that has written it.
func (s *subscriptions) apply(lease liveproto.Lease, offset int64, now time.Time) *frontend {
	f := s.frontends[lease.Frontend]
	if f == nil {
		f = &frontend{topics: make(map[string]int), latestRenewal: noOffset, completeRenewal: noOffset}
		s.frontends[strings.Clone(lease.Frontend)] = f
	}
	f.lastHeard = now

	switch lease.Action {
	case liveproto.Add:
		for _, topic := range lease.Topics {
			s.subscribe(f, strings.Clone(topic))
		}
	case liveproto.Remove:
		for _, topic := range lease.Topics {
			s.unsubscribe(f, topic)
		}
	case liveproto.Begin:
		f.renewal++
		f.latestRenewal = offset
	case liveproto.End:
		f.completeRenewal = f.latestRenewal
		for topic, renewal := range f.topics {
			if renewal != f.renewal {
				s.unsubscribe(f, topic)
			}
		}
	}
	return f
}

func (s *subscriptions) subscribe(f *frontend, topic string) {
	if !f.wants(topic) {
		s.byTopic[topic] = append(s.byTopic[topic], f)
	}
	f.topics[topic] = f.renewal
}

func (s *subscriptions) unsubscribe(f *frontend, topic string) {
	delete(f.topics, topic)
	others := slices.DeleteFunc(s.byTopic[topic], func(other *frontend) bool { return other == f })
	if len(others) == 0 {
		delete(s.byTopic, topic)
		return
	}
	s.byTopic[strings.Clone(topic)] = others
}

// forget removes a frontend with all its subscriptions.
func (s *subscriptions) forget(name string) {
	f := s.frontends[name]
	for topic := range f.topics {
		s.unsubscribe(f, topic)
	}
	delete(s.frontends, name)
}

func (f *frontend) wants(topic string) bool {
	_, wanted := f.topics[topic]
	return wanted
}
