package dispatch

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/liveproto"
	"github.com/tideline-feed/tideline/pipelines/internal/processor"
	"github.com/tideline-feed/tideline/schemas"
)

// Live feeds fan out on read, as feeds do. An activity is one event for each
// timeline that it is in, and a frontend subscribes to the entities that its viewers follow.

func (d *Dispatcher) watching() bool {
	return d.config.Now().Sub(time.Unix(0, d.watched.Load())) < d.retention()+liveproto.RenewEvery
}

func (d *Dispatcher) watch() {
	announced := d.watching()
	d.watched.Store(d.config.Now().UnixNano())
	if !announced {
		d.config.Roster.Refresh()
	}
}

// notify turns the timelines topic into events.
func (d *Dispatcher) notify(ctx context.Context) error {
	// Only the restored tables know whether anybody was watching before a restart.
	if kafka.Retry(ctx, d.runner.Ready) != nil {
		return nil
	}
	shuffle := processor.Shuffle{Site: d.site, Group: "live-feeds", Sink: d.config.Events, Admit: d.awaitReadable, Translate: d.translateChange}
	return shuffle.Run(ctx, d.config.Kafka.Name(kafka.Timelines))
}

// awaitReadable passes over everything while nobody watches any feed, so that a bulk import costs nothing here.
func (d *Dispatcher) awaitReadable(ctx context.Context, fetches kgo.Fetches) bool {
	if !slices.ContainsFunc(d.config.Roster.Nodes(), func(n membership.Node) bool { return n.LiveFeeds }) {
		return false
	}
	ends := make(kafka.Offsets)
	for r := range fetches.RecordsAll() {
		ends[r.Partition] = r.Offset + 1
	}
	// If a partition has no index node, a notice that comes early is better than none on all the others.
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	_ = d.config.Await(ctx, ends)
	return true
}

func (d *Dispatcher) translateChange(in *processor.Input) error {
	if in.Value == nil || d.config.Now().Sub(in.Time) > d.retention() {
		return nil
	}
	c, err := change.Decode(in.Key, in.Value)
	if err != nil {
		return nil //nolint:nilerr // The index nodes report it.
	}
	e := liveproto.Event{Time: time.UnixMilli(c.Version.Time).UnixNano()}
	switch c.Kind {
	case change.Filed:
		f := c.Entry.Fields()
		e.Topic = liveproto.EntityPrefix + c.Entity
		e.Data = string(entry.NewEntry(&schemas.Activity{
			Actor:      f.Actor,
			ID:         f.ID,
			Verb:       f.Verb,
			Time:       time.Unix(0, f.Time),
			Visibility: entry.Visibilities[f.Visibility],
			About:      slices.Collect(f.About.All()),
			Countries:  slices.Collect(f.Countries.All()),
		}))
	case change.Related:
		e.Topic = liveproto.RelationsPrefix + c.Entity
		e.Ephemeral = true
	default:
		return nil
	}
	d.emit(in, e, "")
	return nil
}
