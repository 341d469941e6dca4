package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// keepCommitting commits soon after each poll, for those who wait on it, but holds up no poll.
func (g *Group) keepCommitting() {
	for range g.due {
		g.commitMu.Lock()
		g.commit(context.Background(), g.client)
		g.commitMu.Unlock()
		time.Sleep(10 * time.Millisecond)
	}
}

// commit needs commitMu. It need not succeed, since it is tried again after the next poll.
func (g *Group) commit(ctx context.Context, client *kgo.Client) {
	commits := make(map[place]Resumption)
	g.mu.Lock()
	for at, p := range g.positions {
		if p.moved {
			commits[at] = Resumption{From: p.Next, Read: p.Bookmark}
		}
	}
	g.mu.Unlock()
	var err error
	if len(commits) > 0 {
		err = commit(context.WithoutCancel(ctx), client, commits)
	}
	g.noteCommit(err)
	g.mu.Lock()
	defer g.mu.Unlock()
	if stale, ok := errors.AsType[*staleTopic](err); ok {
		g.stale = stale.name
	}
	if err != nil {
		return
	}
	for at, committed := range commits {
		if p := g.positions[at]; p != nil && p.Bookmark == committed.Read {
			p.moved = false
		}
	}
}

// noteCommit raises a trouble if commits fail for longer than a rebalance explains.
func (g *Group) noteCommit(err error) {
	cause := Cause("commits", g.membership.Group)
	switch {
	case err == nil && !g.commitsFailing.IsZero():
		g.commitsFailing = time.Time{}
		g.cluster.Troubles().Clear(cause)
	case err == nil:
	case g.commitsFailing.IsZero():
		g.commitsFailing = time.Now()
		g.log.Debug("commit failed", "err", err)
	case time.Since(g.commitsFailing) > stuckAfter:
		g.cluster.Troubles().Raise(cause, errFailing("committing the offsets of "+g.name, err))
	}
}

func (g *Group) noteMetadata(_ context.Context, _ *kgo.Client, response *kmsg.OffsetFetchResponse) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.fetched = make(map[place]string)
	for _, group := range response.Groups {
		for _, t := range group.Topics {
			for _, p := range t.Partitions {
				if p.Metadata != nil {
					g.fetched[place{t.Topic, p.Partition}] = *p.Metadata
				}
			}
		}
	}
	return nil
}

// resume takes up partitions at their commits.
func (g *Group) resume(
	_ context.Context, offsets map[string]map[int32]kgo.Offset,
) (map[string]map[int32]kgo.Offset, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.assigned = true
	for topic, partitions := range offsets {
		for partition, offset := range partitions {
			if !g.cluster.uses(topic, partition) {
				delete(partitions, partition)
				continue
			}
			at := place{topic, partition}
			p := &position{Bookmark: BookmarkAt(0), uncommitted: true, doubts: 1}
			if committed := offset.EpochOffset(); committed.Offset >= 0 {
				p.Bookmark = committedBookmark(committed.Offset, committed.Epoch, g.fetched[at])
				p.uncommitted = false
			}
			g.positions[at] = p
		}
	}
	return offsets, nil
}

func (g *Group) forget(partitions map[string][]int32) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for topic, list := range partitions {
		for _, partition := range list {
			delete(g.positions, place{topic, partition})
			g.lag.DeleteLabelValues(topic, fmt.Sprint(partition))
		}
	}
}
