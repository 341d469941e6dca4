package kafka

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

const (
	// sweepEvery is how often the checks that are due are made in partitions that bring no records.
	sweepEvery = 5 * time.Second
	// quietGap is less than it takes to delete a topic, create it and write to it.
	quietGap = 50 * time.Millisecond
	// maxChecks is how many bookmarks are checked at once.
	maxChecks = 8
)

// A positionCheck is the look-up of one position's bookmark. It has a copy of the position, so it needs no lock.
type positionCheck struct {
	at       topicPartition
	position position
	// awaited is set if this poll has records or an error for the partition.
	awaited bool

	loss *Loss
	err  error
}

// checkBookmarks makes the checks that are due, and moves the positions that no longer fit their logs. The poll's
// records can't be used in a partition whose position it has moved, or has failed to check.
func (g *Group) checkBookmarks(ctx context.Context, fetches kgo.Fetches, result *pollResult) {
	active := maps.Clone(result.refetch)
	addPartitionsWithRecords(active, fetches)
	checks := g.dueChecks(active, g.pausedTopics(fetches))
	g.runChecks(ctx, checks)
	lostAllCommits := g.hasLostAllCommits(ctx, checks)

	g.mu.Lock()
	defer g.mu.Unlock()
	for _, check := range checks {
		pos := g.positions[check.at]
		if pos == nil {
			continue
		}
		if check.err != nil {
			if check.awaited {
				result.refetch[check.at] = true
				result.failure = fmt.Errorf("check the position in %s/%d: %w",
					check.at.topic, check.at.partition, check.err)
			}
			continue // The check stays due.
		}
		if check.loss != nil {
			g.reportLoss(check, lostAllCommits)
			pos.moveTo(BookmarkAt(g.resumeAfter(check.loss)))
			result.refetch[check.at] = true
		} else if pos.firstVisit {
			pos.moveTo(pos.bookmark) // Zero is committed, so from now on a group that has no commit here has lost it.
		}
		pos.checksDue--
		pos.refused = false
	}
}

// pausedTopics returns those of a poll that may have been created anew since their last records.
// Where a fetch names no topic id, nothing else would show that.
func (g *Group) pausedTopics(fetches kgo.Fetches) map[string]bool {
	now := time.Now()
	timelines := g.cluster.Name(Timelines)
	paused := make(map[string]bool)
	fetches.EachTopic(func(topic kgo.FetchTopic) {
		hasID := topic.TopicID != [16]byte{}
		paused[topic.Topic] = !hasID && topic.Topic != timelines && now.Sub(g.lastRecord[topic.Topic]) > quietGap
	})
	return paused
}

// dueChecks requests checks where the log may have changed, and returns those to make now. They are made in the
// active partitions at once. In the others they are made in a sweep, since somebody may be waiting for their commits.
func (g *Group) dueChecks(active map[topicPartition]bool, paused map[string]bool) []*positionCheck {
	now := time.Now()
	timelines := g.cluster.Name(Timelines)
	reconnected := g.reconnects.take()

	g.mu.Lock()
	defer g.mu.Unlock()
	sweeping := reconnected || g.newlyAssigned || now.After(g.nextSweep)
	if sweeping {
		g.newlyAssigned = false
		g.nextSweep = now.Add(sweepEvery)
	}
	var checks []*positionCheck
	for at, pos := range g.positions {
		if reconnected {
			pos.checksDue = checksAfterReconnect
		} else if paused[at.topic] {
			pos.requestCheck()
		}
		// The timelines topic has too many partitions to sweep, and nobody waits for commits there.
		swept := sweeping && at.topic != timelines
		if pos.checksDue > 0 && (active[at] || swept) {
			checks = append(checks, &positionCheck{at: at, position: *pos, awaited: active[at]})
		}
	}
	return checks
}

// runChecks sets the loss or the error of each check.
func (g *Group) runChecks(ctx context.Context, checks []*positionCheck) {
	type description struct {
		topic kadm.TopicDetail
		err   error
	}
	descriptions := make(map[string]description)
	var running errgroup.Group
	running.SetLimit(maxChecks)
	for _, check := range checks {
		described, ok := descriptions[check.at.topic]
		if !ok {
			described.topic, described.err = g.cluster.describe(ctx, check.at.topic)
			descriptions[check.at.topic] = described
		}
		if described.err != nil {
			check.err = described.err
			continue
		}
		log := g.cluster.logOf(described.topic, check.at.partition)
		running.Go(func() error {
			check.loss, check.err = log.check(ctx, check.position.bookmark, check.position.refused)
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

// hasLostAllCommits reports whether the group has run before, and yet has no commits.
// It asks Kafka only if one of the checks needs to know.
func (g *Group) hasLostAllCommits(ctx context.Context, checks []*positionCheck) bool {
	needed := slices.ContainsFunc(checks, func(check *positionCheck) bool {
		return check.position.firstVisit && check.loss != nil && !g.cluster.Owns(check.at.topic)
	})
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

// reportLoss reports what a check has found, unless the records that are gone were never meant for this group.
func (g *Group) reportLoss(check *positionCheck, lostAllCommits bool) {
	topic := check.at.topic
	needsEveryRecord := g.cluster.Owns(topic) && g.membership.Output != ""
	switch {
	case !check.position.firstVisit:
		g.cluster.ReportLoss(g.membership.Group, check.loss)
	case g.cluster.compacts(topic): // What is gone has been replaced.
	case lostAllCommits || needsEveryRecord:
		g.log.Warn("the group has no commit, so it can't tell how many of the records that are gone it had read",
			"topic", topic, "partition", check.at.partition)
		g.cluster.ReportLoss(g.membership.Group, check.loss)
	default:
		g.log.Warn("reading a partition for the first time, and Kafka has already deleted its earlier records",
			"topic", topic, "partition", check.at.partition, "start", check.loss.To)
	}
}
