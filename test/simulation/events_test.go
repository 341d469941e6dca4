//go:build synctests && !rocksdb

package simulation

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// An eventLoad publishes numbers on a few topics. It never sends one again: one that was not acknowledged may arrive
// or not, at any time, but not twice.
type eventLoad struct {
	world       *world
	topics      []string
	subscribers []*subscriber

	// Only the publisher touches these until it has stopped.
	published    int
	acknowledged map[string][]string // By topic.
}

func newEventLoad(w *world) *eventLoad {
	l := &eventLoad{world: w, acknowledged: make(map[string][]string)}
	for i := range 4 {
		l.topics = append(l.topics, fmt.Sprintf("live:%d-%d", w.seed, i))
	}
	return l
}

func (l *eventLoad) prepare() {
	for i := range 3 {
		name := fmt.Sprint("subscriber ", i)
		l.subscribers = append(l.subscribers, l.world.subscribe(name, client.Subscription{Topics: l.topics}, i > 0))
	}
}

func (l *eventLoad) activities() []activity {
	return []activity{{"publish", 300 * time.Millisecond, l.publish}}
}

// publish sends the first topic's events to one partition of Kafka, and the others' by HTTP.
func (l *eventLoad) publish(random *rand.Rand) {
	l.published++
	number := strconv.Itoa(l.published)
	topic := oneOf(random, l.topics...)
	var err error
	if topic == l.topics[0] {
		l.world.produce(kafka.Events, 0, fmt.Appendf(nil, `{"topic":%q,"data":%s}`, topic, number))
	} else {
		path := "/v1/topics/" + topic + "/events"
		err = l.world.call(l.world.anyWorker(random), 2*time.Second, http.MethodPost, path, []byte(number), nil)
	}
	if err == nil {
		l.acknowledged[topic] = append(l.acknowledged[topic], number)
	}
}

func (l *eventLoad) verify() {
	for _, topic := range l.topics {
		if !l.world.eventually(aTopicsEvents, func() error { return l.checkTopic(topic) }) {
			return
		}
		l.world.checked(aTopicsEvents, len(l.subscribers)*len(l.acknowledged[topic]))
	}
}

func (l *eventLoad) checkTopic(topic string) error {
	want := l.acknowledged[topic]
	first := l.subscribers[0].heardOn(topic)
	for _, s := range l.subscribers {
		heard := s.heardOn(topic)
		distinct := slices.Compact(slices.Sorted(slices.Values(heard)))
		sure := slices.DeleteFunc(slices.Clone(heard), func(number string) bool {
			return !slices.Contains(want, number)
		})
		if !slices.Equal(sure, want) || len(distinct) != len(heard) {
			return fmt.Errorf("%s heard %v on %s, and %v were acknowledged", s.name, heard, topic, want)
		}
		if !slices.Equal(heard, first) {
			return fmt.Errorf("%s heard %v on %s, and another heard %v", s.name, heard, topic, first)
		}
	}
	return nil
}

func (l *eventLoad) close() {
	for _, s := range l.subscribers {
		s.stop()
	}
}
