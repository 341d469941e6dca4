//go:build fault

package fault

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// A recording is all that one stream has brought, by topic.
type recording struct {
	mu     sync.Mutex
	events map[string][]string
	count  atomic.Int64
}

// record returns once the stream is connected. A reset fails the test.
func (c *cluster) record(from *client.Client, s client.Subscription) *recording {
	r := &recording{events: make(map[string][]string)}
	connected := make(chan struct{})
	var reading sync.WaitGroup
	c.Cleanup(reading.Wait)
	reading.Go(func() {
		greet := sync.OnceFunc(func() { close(connected) })
		defer greet()
		for m, err := range from.Stream(c.Context(), s) {
			greet()
			switch {
			case c.Context().Err() != nil:
			case err != nil || m.Kind == client.Reset:
				c.Errorf("a stream was reset or refused: %v", err)
			case m.Kind == client.Event:
				r.mu.Lock()
				r.events[m.Topic] = append(r.events[m.Topic], string(m.Data))
				r.mu.Unlock()
				r.count.Add(1)
			}
		}
	})
	<-connected
	return r
}

func (r *recording) snapshot() map[string][]string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.events)
}

// A balancer sends each request to the next worker, as a load balancer would.
type balancer struct {
	*cluster
	next atomic.Int64
}

func (b *balancer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	turn := int(b.next.Add(1))
	r.URL.Host = b.addresses[workers[turn%len(workers)]]
	return http.DefaultTransport.RoundTrip(r)
}

// A liveLoad publishes numbers. One client hears them from a frontend that stays, and the others from those that fail.
type liveLoad struct {
	*cluster
	topics       []string
	clients      []*recording
	published    int
	acknowledged map[string]bool
}

func newLiveLoad(c *cluster) *liveLoad {
	l := &liveLoad{cluster: c, acknowledged: make(map[string]bool)}
	for i := range 12 {
		l.topics = append(l.topics, fmt.Sprint("live:", i))
	}
	l.clients = append(l.clients, c.record(c.client, client.Subscription{Topics: l.topics}))
	roaming := &client.Client{URL: c.client.URL, HTTP: &http.Client{Transport: &balancer{cluster: c}}}
	for range workers {
		l.clients = append(l.clients, c.record(roaming, client.Subscription{Topics: l.topics}))
	}
	return l
}

func (l *liveLoad) steps() []step {
	var heard int64
	return []step{l.publish, func(context.Context) bool {
		before := heard
		heard = l.clients[0].count.Load()
		return heard > before
	}}
}

// publish never sends a number again: one that was not acknowledged may arrive or not, but not twice.
func (l *liveLoad) publish(ctx context.Context) bool {
	l.published++
	number := strconv.Itoa(l.published)
	topic := l.topics[l.published%len(l.topics)]
	err := l.client.Publish(ctx, schemas.Event{Topic: topic, Data: []byte(number)})
	l.acknowledged[number] = err == nil
	return err == nil
}

func (l *liveLoad) verify() {
	for i, recorded := range l.clients {
		l.must(testbed.Eventually(func() error {
			heard := recorded.snapshot()
			for index, topic := range l.topics {
				if err := l.checkTopic(index, heard[topic]); err != nil {
					return fmt.Errorf("client %d, on %s: %w", i, topic, err)
				}
			}
			return nil
		}))
	}
	l.Logf("%d events reached %d clients once, and in order.", l.clients[0].count.Load(), len(l.clients))
}

// checkTopic checks that all acknowledged numbers of a topic were heard in order, and that no number was heard twice.
func (l *liveLoad) checkTopic(index int, heard []string) error {
	var want []string
	for n := index; n <= l.published; n += len(l.topics) {
		if number := strconv.Itoa(n); l.acknowledged[number] {
			want = append(want, number)
		}
	}
	got := slices.DeleteFunc(slices.Clone(heard), func(number string) bool { return !l.acknowledged[number] })
	distinct := slices.Compact(slices.Sorted(slices.Values(heard)))
	if !slices.Equal(got, want) || len(distinct) != len(heard) {
		return fmt.Errorf("heard %v, want %v", heard, want)
	}
	return nil
}
