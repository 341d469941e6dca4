//go:build upgrade

package upgrade

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/schemas"
)

// A liveLoad publishes numbers, which one stream must bring once and in order, and tracks each as a flow.
type liveLoad struct {
	client    *client.Client
	published int64
	heard     atomic.Int64
}

// startLiveLoad returns once its stream is connected.
func startLiveLoad(t *testing.T, c *client.Client) *liveLoad {
	l := &liveLoad{client: c}
	must(t, c.Do(t.Context(), http.MethodPut, "/v1/presence/shy/hidden", nil, nil))
	connected := make(chan struct{})
	var listening sync.WaitGroup
	t.Cleanup(listening.Wait)
	listening.Go(func() {
		greet := sync.OnceFunc(func() { close(connected) })
		subscription := client.Subscription{Topics: []string{"numbers"}, Member: "listener"}
		for m, err := range c.Stream(t.Context(), subscription) {
			greet()
			if t.Context().Err() != nil || m.Kind == client.Connected {
				continue
			}
			next := l.heard.Load() + 1
			if err != nil || m.Kind != client.Event || string(m.Data) != strconv.FormatInt(next, 10) {
				t.Errorf("the stream brought %q %s (%v), want %d", m.Kind, m.Data, err, next)
				return
			}
			l.heard.Store(next)
		}
	})
	<-connected
	return l
}

func (l *liveLoad) step(ctx context.Context) error {
	l.published++
	event := schemas.Event{Topic: "numbers", Data: strconv.AppendInt(nil, l.published, 10)}
	const pair = `[{"flow": "f", "key": %d, "stage": "start"}, {"flow": "f", "key": %[1]d, "stage": "end"}]`
	return errors.Join(
		l.client.Publish(ctx, event),
		l.client.Do(ctx, http.MethodPost, "/v1/tracking", fmt.Appendf(nil, pair, l.published), nil),
		l.client.Do(ctx, http.MethodPost, "/v1/heartbeats", []byte(`{"member": "shy"}`), nil),
	)
}

// verify passes once all has arrived. No step may be running.
func (l *liveLoad) verify(ctx context.Context) error {
	if heard := l.heard.Load(); heard != l.published {
		return fmt.Errorf("%d of %d events were heard", heard, l.published)
	}
	var report flow.Report
	if err := l.client.Do(ctx, http.MethodGet, "/v1/latency/f", nil, &report); err != nil {
		return err
	}
	if report.Count != l.published || report.Missing+report.Orphans != 0 {
		return fmt.Errorf("of %d tracked keys, the flow has %+v", l.published, report.Figures)
	}
	members, err := l.client.Presence(ctx, "listener", "shy")
	if err != nil {
		return err
	}
	if !members["listener"].Online || members["shy"].Online {
		return fmt.Errorf("the listener must be online and the hidden member not: %+v", members)
	}
	return nil
}
