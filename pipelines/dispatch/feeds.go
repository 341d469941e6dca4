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

// Live feeds fan out on read, as feeds do. A shuffle reads the timelines topic, and makes one event of an activity for
// each timeline that it is in. A frontend subscribes to the entities that its viewers follow. A change in somebody's
// relations becomes an event too, which tells the frontend to look again.
//
// A notice makes its client read the feed, so the shuffle waits until the index nodes have applied what it has read.
//
// While nobody has a live feed, the shuffle passes over everything, so that a bulk import costs nothing here. The lease
// of a live feed can be in any dispatcher's partition, so each announces whether it has seen one lately. "Lately" lasts
// longer than the history, since a client that is away must find its events there when it is back.

// readableTimeout is how long the shuffle waits for the index nodes. If one partition has none, a notice that comes
// early is better than no notice on all the others.
const readableTimeout = 20 * time.Second

// hasLiveFeeds reports whether this dispatcher has lately seen the lease of a live feed.
func (d *Dispatcher) hasLiveFeeds() bool {
	age := d.config.Now().Sub(time.Unix(0, d.lastFeedLease.Load()))
	return age < d.retention()+liveproto.RenewEvery
}

func (d *Dispatcher) noteFeedLease() {
	announced := d.hasLiveFeeds()
	d.lastFeedLease.Store(d.config.Now().UnixNano())
	if !announced {
		d.config.Roster.Refresh()
	}
}

// shuffleTimelines turns the timelines topic into events, until the context ends.
func (d *Dispatcher) shuffleTimelines(ctx context.Context) error {
	// Only the restored tables know whether anybody had a live feed before a restart.
	if err := kafka.Retry(ctx, d.runner.Ready); err != nil {
		return nil // The context has ended.
	}
	shuffle := processor.Shuffle{
		Env:       d.env,
		Group:     "live-feeds",
		Sink:      d.config.Events,
		Admit:     d.admitChanges,
		Translate: d.translateChange,
	}
	return shuffle.Run(ctx, d.config.Kafka.Name(kafka.Timelines))
}

// admitChanges reports whether any live feed could want a poll's changes. If so, it first waits until they can be read.
func (d *Dispatcher) admitChanges(ctx context.Context, fetches kgo.Fetches) bool {
	wanted := slices.ContainsFunc(d.config.Roster.Nodes(), func(node membership.Node) bool { return node.LiveFeeds })
	if !wanted {
		return false
	}
	ends := make(kafka.Offsets)
	for record := range fetches.RecordsAll() {
		ends[record.Partition] = record.Offset + 1
	}
	ctx, cancel := context.WithTimeout(ctx, readableTimeout)
	defer cancel()
	_ = d.config.Await(ctx, ends) // See readableTimeout.
	return true
}

// translateChange turns a new activity or a change in relations into an event, unless it is older than the history.
func (d *Dispatcher) translateChange(in *processor.Input) error {
	if in.Value == nil || d.config.Now().Sub(in.Time) > d.retention() {
		return nil
	}
	c, err := change.Decode(in.Key, in.Value)
	if err != nil {
		return nil //nolint:nilerr // The index nodes report it.
	}
	changedAt := time.UnixMilli(c.Version.Time).UnixNano()
	switch c.Kind {
	case change.Filed:
		event := liveproto.Event{Topic: liveproto.EntityPrefix + c.Entity, Data: summarize(c.Entry), Time: changedAt}
		d.emit(in, event, untracked)
	case change.Related:
		// A client that reconnects has its relations read afresh, so it has no use for this.
		event := liveproto.Event{Topic: liveproto.RelationsPrefix + c.Entity, Ephemeral: true, Time: changedAt}
		d.emit(in, event, untracked)
	case change.Withdrawn, change.Deleted, change.Measured, change.Expired, change.Settled:
		// A live feed tells only of what is new in it.
	}
	return nil
}

// summarize returns an entry with only what a frontend needs to make a notice, and to decide who may see it.
func summarize(activity entry.Entry) string {
	fields := activity.Fields()
	return string(entry.NewEntry(&schemas.Activity{
		Actor:      fields.Actor,
		ID:         fields.ID,
		Verb:       fields.Verb,
		Time:       time.Unix(0, fields.Time),
		Visibility: entry.Visibilities[fields.Visibility],
		About:      slices.Collect(fields.About.All()),
		Countries:  slices.Collect(fields.Countries.All()),
	}))
}
