package dispatch

import (
	"bytes"
	"context"
	"fmt"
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

// Each peer has a shuffle of its own, so one that is down holds up nothing else.
// It puts what we send straight into its keyed topic. There the origins weed out
// repeats, and since only the events topic is ever forwarded, nothing can loop.

const peerPath = "/internal/v1/peer-events"

// forward sends a peer all that is published here.
func (d *Dispatcher) forward(ctx context.Context, url string) error {
	events := d.config.Kafka.Name(kafka.Events)
	var warned time.Time
	shuffle := processor.Shuffle{
		Site:  d.site,
		Group: fmt.Sprintf("peer.%08x", uint32(xxhash.Sum64String(url))),
		Sink:  peer{d, strings.TrimSuffix(url, "/")},
		Timed: events,
		Translate: func(in *processor.Input) error {
			switch now := d.config.Now(); {
			case now.Sub(in.Arrival) < d.retention():
				_ = d.translate(in) // The local shuffle writes the dead letter.
			case now.Sub(warned) >= time.Minute:
				warned = now
				d.config.Log.Warn("passing over events that have waited too long to be of use to a peer",
					"peer", url, "partition", in.Partition, "offset", in.Offset, "older_than", d.retention())
			}
			return nil
		},
	}
	return shuffle.Run(ctx, events)
}

type peer struct {
	*Dispatcher
	url string
}

func (peer) Topic() string { return "" }

func (peer) NewBatch() *keyed.Batch { return keyed.NewBatch("", 1) }

func (p peer) Write(ctx context.Context, b *keyed.Batch) error {
	for _, r := range b.Records() {
		warned := false
		err := kafka.Retry(ctx, func() error {
			brief, cancel := context.WithTimeout(ctx, 20*time.Second)
			defer cancel()
			err := api.Call(brief, p.config.Client, p.url+peerPath, bytes.NewReader(r.Value), nil)
			if err != nil && !warned && ctx.Err() == nil {
				warned = true
				p.config.Log.Warn("a peer is not taking events; trying until it does", "peer", p.url, "err", err)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// RegisterPeering adds the route by which other data centres send their events. Any node can serve it.
func RegisterPeering(mux *api.Mux, events *keyed.Writer) {
	mux.Handle("POST "+peerPath, func(w http.ResponseWriter, r *http.Request) error {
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
			e, ok := liveproto.ReadEvent(item.Data)
			if !ok || validate.CheckTopic("topic", e.Topic) != nil || validate.CheckRecordSize(len(e.Data)) != nil || strings.ContainsAny(e.Data, "\r\n") {
				return validate.Refuse("", "an item is not an event")
			}
			batch.Add(e.Topic, item.Origin, []byte(item.Data))
		}
		// A write that is canceled midway could leave a gap below a source's mark.
		writing, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 15*time.Second)
		defer cancel()
		if err := events.Write(writing, batch); err != nil {
			return api.NewProblem(http.StatusServiceUnavailable, "%v", err)
		}
		return nil
	})
}
