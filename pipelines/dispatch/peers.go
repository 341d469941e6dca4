package dispatch

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
)

// A peer is another data centre, which gets all that is published here.
//
// Each peer has a shuffle of its own, with its own consumer group, so one that is down holds up nothing else. That
// shuffle reads the events topic as the local one does, but posts its records to the peer.
//
// The peer puts the items straight into its keyed topic, with their origins. There its tables drop the repeats that a
// retry makes. To put them into its events topic is tempting, but it would forward them in turn. As it is, only what
// was published locally is ever forwarded, so nothing can loop.

const (
	peerPath = "/internal/v1/peer-events"
	// peerCallTimeout is longer than peerWriteTimeout, so that a peer whose Kafka is away can say so.
	peerCallTimeout  = 20 * time.Second
	peerWriteTimeout = 15 * time.Second
	// warnEvery limits the warnings about events that a peer will never get.
	warnEvery = time.Minute
)

// forward sends a peer all that is published here, until the context ends.
func (d *Dispatcher) forward(ctx context.Context, url string) error {
	var warned time.Time
	translate := func(in *processor.Input) error {
		now := d.config.Now()
		switch {
		case now.Sub(in.Arrival) < d.retention():
			_ = d.translatePublished(in) // The local shuffle writes the dead letter.
		case now.Sub(warned) >= warnEvery:
			warned = now
			d.config.Log.Warn("passing over events that have waited too long to be of use to a peer",
				"peer", url, "partition", in.Partition, "offset", in.Offset, "older_than", d.retention())
		}
		return nil
	}
	events := d.config.Kafka.Name(kafka.Events)
	shuffle := processor.Shuffle{
		Env:       d.env,
		Group:     fmt.Sprintf("peer.%08x", uint32(xxhash.Sum64String(url))),
		Sink:      peerSink{url: strings.TrimSuffix(url, "/"), client: d.config.Client, log: d.config.Log},
		Timed:     events,
		Translate: translate,
	}
	return shuffle.Run(ctx, events)
}

// A peerSink is the [processor.Sink] of a peer's shuffle.
type peerSink struct {
	url    string
	client *http.Client
	log    *slog.Logger
}

// Topic returns no name, since the sink is no topic of this Kafka.
func (peerSink) Topic() string { return "" }

// NewBatch returns a batch of one partition. The peer sorts the items into its own.
func (peerSink) NewBatch() *keyed.Batch { return keyed.NewBatch("", 1) }

// Write posts a batch's records in order. It fails only when the context ends.
func (p peerSink) Write(ctx context.Context, batch *keyed.Batch) error {
	for _, record := range batch.Records() {
		if err := p.post(ctx, record.Value); err != nil {
			return err
		}
	}
	return nil
}

// post tries until the peer has taken a record.
func (p peerSink) post(ctx context.Context, value []byte) error {
	warned := false
	return kafka.Retry(ctx, func() error {
		attempt, cancel := context.WithTimeout(ctx, peerCallTimeout)
		defer cancel()
		err := api.Call(attempt, p.client, p.url+peerPath, bytes.NewReader(value), nil)
		if err != nil && !warned && ctx.Err() == nil {
			warned = true
			p.log.Warn("a peer is not taking events; trying until it does", "peer", p.url, "err", err)
		}
		return err
	})
}

// RegisterPeering adds the route by which other data centres send their events. Any node can serve it.
func RegisterPeering(mux *api.Mux, events *keyed.Writer) {
	mux.Handle("POST "+peerPath, func(w http.ResponseWriter, r *http.Request) error {
		return receiveFromPeer(w, r, events)
	})
}

func receiveFromPeer(w http.ResponseWriter, r *http.Request, events *keyed.Writer) error {
	body, err := api.ReadBody(w, r)
	if err != nil {
		return err
	}
	items, err := keyed.Items(&kgo.Record{Value: body})
	if err != nil {
		return validate.Refuse("", "the events can't be read: %v", err)
	}
	batch := events.NewBatch()
	for _, item := range items {
		event, ok := liveproto.ReadEvent(item.Data)
		if !ok || !isPublishable(&event) {
			return validate.Refuse("", "an item is not an event")
		}
		batch.Add(event.Topic, item.Origin, []byte(item.Data))
	}

	// If the write were canceled midway, an item could land without an earlier one of its source. When the peer sent
	// that one again, it would be taken for a repeat.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), peerWriteTimeout)
	defer cancel()
	if err := events.Write(ctx, batch); err != nil {
		return api.NewProblem(http.StatusServiceUnavailable, "%v", err)
	}
	return nil
}

// isPublishable reports whether an event could have been published here. A peer may not write to Tideline's own topics,
// nor break a stream's framing with a new line.
func isPublishable(event *liveproto.Event) bool {
	return validate.CheckTopic("topic", event.Topic) == nil &&
		validate.CheckRecordSize(len(event.Data)) == nil &&
		!strings.ContainsAny(event.Data, "\r\n")
}
