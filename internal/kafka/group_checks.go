package kafka

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

// A position is where a member stands in one of its partitions.
type position struct {
	Bookmark
	// uncommitted is set while the group is not known to have been in this partition. The bookmark is then at zero.
	uncommitted bool
	// moved is set while the bookmark has yet to be committed.
	moved bool
	// doubts is how many more times the bookmark is checked. No record is handled with a check outstanding.
	doubts int
	// refused is set if Kafka has said that the bookmark is not in the log.
	refused bool
	lag     int64
}

func (p *position) moveTo(b Bookmark) {
	p.Bookmark = b
	p.uncommitted = false
	p.moved = true
}

const (
	// sweepEvery is how often the doubted bookmarks of partitions that bring no records are checked.
	sweepEvery = 5 * time.Second
	// quietGap is less than it takes to delete a topic, create it and write to it.
	quietGap = 50 * time.Millisecond
	// maxChecks is how many bookmarks are checked at once.
	maxChecks = 8
)

// A check is the look-up of one position, of which it has a copy.
type check struct {
	place
	position
	loss *Loss
	err  error
}

// checkBookmarks looks up the bookmarks that are in doubt, and moves those that no longer fit. It adds to
// seeks the partitions whose records in this poll can't be used: those that it moved, or could not check.
func (g *Group) checkBookmarks(ctx context.Context, fetches kgo.Fetches, seeks map[place]bool) (failure error) {
	active := make(map[place]bool)
	eachWithRecords(fetches, func(at place) { active[at] = true })
	for at := range seeks {
		active[at] = true
	}
	checks := g.dueChecks(fetches, active)
	g.runChecks(ctx, checks)
	resumed := g.hasRunBefore(ctx, checks)

	g.mu.Lock()
	defer g.mu.Unlock()
	for _, c := range checks {
		p := g.positions[c.place]
		switch {
		case p == nil:
			continue
		case c.err != nil && active[c.place]:
			seeks[c.place] = true
			failure = fmt.Errorf("check the position in %s/%d: %w", c.topic, c.partition, c.err)
			continue
		case c.err != nil:
			continue // Nothing waits for it, and it stays in doubt.
		case c.loss != nil:
			g.report(c, resumed)
			p.moveTo(BookmarkAt(g.resumeAfter(c.loss)))
			seeks[c.place] = true
		case p.uncommitted:
			p.moveTo(p.Bookmark) // From now on, a group that has no commit here has lost it.
		}
		p.doubts--
		p.refused = false
	}
	return failure
}

// dueChecks casts doubt where there is reason, and returns the checks to make now.
func (g *Group) dueChecks(fetches kgo.Fetches, active map[place]bool) (checks []*check) {
	now := time.Now()
	timelines := g.cluster.Name(Timelines)
	reconnected := g.reconnects.happened.Swap(false)
	// Where a fetch names no topic id, nothing shows that a topic was created anew during a pause in its records.
	paused := make(map[string]bool)
	fetches.EachTopic(func(t kgo.FetchTopic) {
		paused[t.Topic] = t.TopicID == [16]byte{} && t.Topic != timelines && now.Sub(g.lastHeard[t.Topic]) > quietGap
	})

	g.mu.Lock()
	defer g.mu.Unlock()
	sweeping := reconnected || g.assigned || now.After(g.nextSweep)
	if sweeping {
		g.assigned = false
		g.nextSweep = now.Add(sweepEvery)
	}
	for at, p := range g.positions {
		if reconnected {
			p.doubts = checksAfterReconnect
		} else if paused[at.topic] {
			p.doubts = max(p.doubts, 1)
		}
		// The timelines topic has too many partitions to sweep, and nobody waits for commits there.
		if p.doubts > 0 && (active[at] || sweeping && at.topic != timelines) {
			checks = append(checks, &check{place: at, position: *p})
		}
	}
	return checks
}

func (g *Group) runChecks(ctx context.Context, checks []*check) {
	type description struct {
		topic kadm.TopicDetail
		err   error
	}
	descriptions := make(map[string]description)
	var running errgroup.Group
	running.SetLimit(maxChecks)
	for _, c := range checks {
		described, ok := descriptions[c.topic]
		if !ok {
			described.topic, described.err = g.cluster.describe(ctx, c.topic)
			descriptions[c.topic] = described
		}
		if described.err != nil {
			c.err = described.err
			continue
		}
		running.Go(func() error {
			c.loss, c.err = g.cluster.logOf(described.topic, c.partition).check(ctx, c.Bookmark, c.refused)
			return nil
		})
	}
	_ = running.Wait() // Each check has its own error.
}

func (g *Group) resumeAfter(loss *Loss) int64 {
	if g.membership.Idempotent {
		return loss.Safe
	}
	return loss.Near
}

// Kafka forgets the commits of a group that has had no member for a week, and by default it keeps records no longer.
// After such an outage a group looks like a new one, and its topics like any that have been in use for a while.
//
// In a topic of our own that is a loss either way, since every record there was meant for us. A team's topic may
// well be older than the group. There it is a loss if the group has no commit in any topic, and yet has written its
// output before. To report every start above zero would raise an alert each time that a source is added.

// hasRunBefore reports whether the group has lost all its commits. It asks Kafka only if one of the checks needs that.
func (g *Group) hasRunBefore(ctx context.Context, checks []*check) bool {
	needed := false
	for _, c := range checks {
		needed = needed || c.uncommitted && c.loss != nil && !g.cluster.Owns(c.topic)
	}
	if !needed || g.membership.Output == "" {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	commits, errCommits := g.cluster.fetchCommits(ctx, g.name)
	written, errOutput := g.cluster.Ends(ctx, g.membership.Output)
	if errCommits != nil || errOutput != nil {
		return true // A false alarm is the lesser harm.
	}
	return len(commits) == 0 && written.Sum() > 0
}

func (g *Group) report(c *check, hasRunBefore bool) {
	switch {
	case !c.uncommitted:
		g.cluster.ReportLoss(g.membership.Group, c.loss)
	case g.cluster.compacts(c.topic):
	case hasRunBefore || g.cluster.Owns(c.topic) && g.membership.Output != "":
		g.log.Warn("the group has no commit, so it can't tell how many of the records that are gone it had read",
			"topic", c.topic, "partition", c.partition)
		g.cluster.ReportLoss(g.membership.Group, c.loss)
	default:
		g.log.Warn("reading a partition for the first time, and Kafka has already deleted its earlier records",
			"topic", c.topic, "partition", c.partition, "start", c.loss.To)
	}
}
