//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tideline-feed/tideline/client"
)

// A subscriber holds one stream open, through whichever frontend it gets, and records what it hears.
type subscriber struct {
	world *world
	name  string
	stop  func()

	mu    sync.Mutex
	heard map[string][]string // The data of the events, by topic.
}

// subscribe returns once the stream is connected. A subscriber that wanders hangs up now and then, and resumes.
func (w *world) subscribe(name string, subscription client.Subscription, wanders bool) *subscriber {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	s := &subscriber{world: w, name: name, heard: make(map[string][]string)}
	s.stop = func() {
		cancel()
		<-ended
	}
	connected := make(chan struct{})
	onConnect := sync.OnceFunc(func() { close(connected) })
	go func() {
		defer close(ended)
		random := w.newRandom("subscriber " + name)
		balanced := &client.Client{URL: w.machines[0].url(), HTTP: &http.Client{Transport: balancer{w, random}}}
		for ctx.Err() == nil {
			stay := time.Hour
			if wanders {
				stay = between(random, time.Second, 10*time.Second)
			}
			visit, leave := context.WithTimeout(ctx, stay)
			s.listen(visit, balanced, &subscription, onConnect)
			leave()
			pause(ctx, between(random, 0, 3*time.Second))
		}
	}()
	select {
	case <-connected:
	case <-time.After(time.Minute):
		w.failf(aTopicsEvents, "%s could not connect", name)
	}
	return s
}

func (s *subscriber) listen(ctx context.Context, c *client.Client, to *client.Subscription, onConnect func()) {
	w := s.world
	for message, err := range c.Stream(ctx, *to) {
		if err != nil {
			if ctx.Err() == nil {
				w.failf(aTopicsEvents, "%s was refused: %v", s.name, err)
			}
			return
		}
		if message.ID != "" {
			to.LastID = message.ID
		}
		switch message.Kind {
		case client.Connected:
			w.report.add("streams that connected", 1)
			onConnect()
		case client.Reset:
			w.failf(aTopicsEvents, "%s got a reset, though the history covers the whole run", s.name)
		case client.Event:
			s.mu.Lock()
			s.heard[message.Topic] = append(s.heard[message.Topic], string(message.Data))
			s.mu.Unlock()
		}
	}
}

func (s *subscriber) heardOn(topic string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.heard[topic])
}

// A balancer sends each request of one goroutine to any worker.
type balancer struct {
	world  *world
	random *rand.Rand
}

func (b balancer) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.URL.Host = b.world.anyWorker(b.random).address.String() + ":8720"
	request.Host = request.URL.Host
	return b.world.http.Transport.RoundTrip(request)
}
