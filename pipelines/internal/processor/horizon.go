package processor

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// An Upstream is the shuffle that feeds a runner.
type Upstream struct {
	Group  string
	Topics func() []string
}

// A sounding says that all that producers wrote before some time lies before these ends of the keyed topic.
type sounding struct {
	at, disrupted time.Time
	ends          kafka.Offsets
}

// disruption is a delay in reaching Kafka that producers may have had too.
const disruption = 2 * time.Second

// A sounder follows the present through the shuffle, again and again, by offsets alone.
type sounder struct {
	Site
	upstream *Upstream
	topic    string
	latest   atomic.Pointer[sounding]
}

func (s *sounder) run(ctx context.Context, every time.Duration) {
	var disrupted time.Time
	for ticker := time.Tick(every); ctx.Err() == nil; {
		before := s.Now()
		select {
		case <-ctx.Done():
		case <-ticker:
		}
		at := s.Now()
		sources, err := s.sourceEnds(ctx)
		if err != nil || s.Now().Sub(before) > every+disruption {
			disrupted = s.Now()
		}
		if err != nil {
			continue
		}
		if ends, err := s.follow(ctx, sources); err == nil {
			s.latest.Store(&sounding{at, disrupted, ends})
		}
		if s.Now().Sub(at) > 5*disruption { // A lag can't be told from an outage that began just now.
			disrupted = s.Now()
		}
	}
}

func (s *sounder) sourceEnds(ctx context.Context) (map[string]kafka.Offsets, error) {
	topics, err := s.Kafka.Matching(ctx, s.upstream.Topics())
	sources := make(map[string]kafka.Offsets)
	for i := 0; i < len(topics) && err == nil; i++ {
		sources[topics[i]], err = s.Kafka.Ends(ctx, topics[i])
	}
	return sources, err
}

func (s *sounder) follow(ctx context.Context, sources map[string]kafka.Offsets) (kafka.Offsets, error) {
	for topic, ends := range sources {
		if err := s.Kafka.AwaitCommitted(ctx, s.Kafka.Name(s.upstream.Group), topic, ends); err != nil {
			return nil, err
		}
	}
	return s.Kafka.AwaitEnds(ctx, s.topic)
}
