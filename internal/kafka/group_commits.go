package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A group's commits
//
// A commit here is more than a place to resume from. Others wait for it: a write with ?wait=true for the
// partitioner's, and a watermark for a shuffle's. To them it says that the records before it have had their effect. So
// a commit must never be early, and it must not be late either. These are the invariants:
//
//  1. A position moves past a record only after the handler has succeeded with it. If the handler fails, the client is
//     sent back to the position, and the same records come again.
//  2. Only positions are committed, each with its bookmark in the commit's metadata (bookmark.go).
//  3. A member sends no commit for a partition after it has given that up. A commit that landed late could turn the
//     new owner's back.
//
// A position goes through these states:
//
//	assigned   It is at the group's commit, or at zero if there is none. Its bookmark is checked before any record is
//	           handled. If it no longer fits the log, the position goes back, and that is committed too.
//	dirty      It has moved since it was last committed.
//	clean      Kafka has its bookmark. A commit makes a position clean only if it has not moved again meanwhile.
//	forgotten  The partition was revoked, after one last commit. Or it was lost, and Kafka would refuse a commit.
//
// The owner's goroutine does not commit, since a round trip after each poll would slow it. It leaves a token for the
// commit loop, which sends all dirty positions at once. A commit that fails needs no care of its own. Its positions
// stay dirty, and a poll ends at least once a second and leaves another token.
//
// There are two locks. The mutex guards the positions, and is held only to read or change them. The commit slot is held
// for the whole of a commit, and by the callbacks that give up partitions, which is what keeps invariant 3. The client
// runs those callbacks only between polls, so no handler is at work on a partition that is being revoked.
//
// The client's own automatic commits are the tempting alternative. They carry no bookmark. They go by a timer, so every
// waiter would wait for that. And they never go back, so after Kafka has lost the tail of a log, the commit would stay
// ahead of records that nobody has read.

// commitPause is the least time between two commits, so that a busy member does not flood the coordinator.
const commitPause = 10 * time.Millisecond

// A position is where a member stands in one of its partitions.
type position struct {
	bookmark Bookmark
	// firstVisit is set while the group is not known to have been in this partition. The bookmark is then at zero.
	firstVisit bool
	// dirty is set while the bookmark has yet to be committed.
	dirty bool
	// checksDue is how many more times the bookmark is checked. Each poll with records for it makes one check first.
	checksDue int
	// refused is set if Kafka has said that the bookmark is not in the log.
	refused bool
	// lag is how many offsets were unread at the last fetch.
	lag int64
}

func (p *position) moveTo(bookmark Bookmark) {
	p.bookmark = bookmark
	p.firstVisit = false
	p.dirty = true
}

func (p *position) requestCheck() { p.checksDue = max(p.checksDue, 1) }

func (g *Group) takeCommitSlot() { g.commitSlot <- struct{}{} }

func (g *Group) releaseCommitSlot() { <-g.commitSlot }

func (g *Group) requestCommit() {
	g.commitDue.Fire()
}

// commitLoop ends when [Group.Leave] closes the channel of tokens.
func (g *Group) commitLoop() {
	for range g.commitDue {
		g.takeCommitSlot()
		g.commitDirty(context.Background(), g.client)
		g.releaseCommitSlot()
		time.Sleep(commitPause)
	}
}

// commitDirty commits the positions that have moved. The caller holds the commit slot.
func (g *Group) commitDirty(ctx context.Context, client *kgo.Client) {
	commits := g.dirtyPositions()
	var err error
	if len(commits) > 0 {
		// The last commit of a member that is leaving comes with a context that has ended.
		err = commit(context.WithoutCancel(ctx), client, commits)
	}
	g.reportCommit(err)

	g.mu.Lock()
	defer g.mu.Unlock()
	if deleted, ok := errors.AsType[*deletedTopicError](err); ok {
		g.deletedTopic = deleted.topic
	}
	if err != nil {
		return
	}
	for at, committed := range commits {
		if pos := g.positions[at]; pos != nil && pos.bookmark == committed.Read {
			pos.dirty = false
		}
	}
}

func (g *Group) dirtyPositions() map[topicPartition]Resumption {
	g.mu.Lock()
	defer g.mu.Unlock()
	commits := make(map[topicPartition]Resumption)
	for at, pos := range g.positions {
		if pos.dirty {
			commits[at] = Resumption{From: pos.bookmark.Next, Read: pos.bookmark}
		}
	}
	return commits
}

// reportCommit raises a trouble if commits fail for longer than a rebalance explains. The caller holds the commit slot.
func (g *Group) reportCommit(err error) {
	wereFailing := !g.commitsFailingSince.IsZero()
	switch {
	case err == nil && wereFailing:
		g.commitsFailingSince = time.Time{}
		g.cluster.Troubles().Clear(g.commitsCause())
	case err != nil && !wereFailing:
		g.commitsFailingSince = time.Now()
		g.log.Debug("commit failed", "err", err)
	case err != nil && time.Since(g.commitsFailingSince) > stuckAfter:
		g.cluster.Troubles().Raise(g.commitsCause(), errFailing("committing the offsets of "+g.name, err))
	}
}

// onOffsetsFetched notes the metadata of the commits, which the client does not pass on to onAssigned.
func (g *Group) onOffsetsFetched(_ context.Context, _ *kgo.Client, response *kmsg.OffsetFetchResponse) error {
	metadata := make(map[topicPartition]string)
	for _, group := range response.Groups {
		for _, topic := range group.Topics {
			for _, fetched := range topic.Partitions {
				if fetched.Metadata != nil {
					metadata[topicPartition{topic: topic.Topic, partition: fetched.Partition}] = *fetched.Metadata
				}
			}
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.fetchedMetadata = metadata
	return nil
}

// onAssigned takes up partitions at their commits. It returns those that the client should fetch.
func (g *Group) onAssigned(_ context.Context, offsets fetchOffsets) (fetchOffsets, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.newlyAssigned = true
	for topic, partitions := range offsets {
		for partition, offset := range partitions {
			if !g.cluster.uses(topic, partition) {
				delete(partitions, partition)
				continue
			}
			at := topicPartition{topic: topic, partition: partition}
			g.positions[at] = newPosition(offset.EpochOffset(), g.fetchedMetadata[at])
		}
	}
	return offsets, nil
}

// newPosition takes a commit, whose offset is negative if there is none.
func newPosition(committed kgo.EpochOffset, metadata string) *position {
	if committed.Offset < 0 {
		return &position{bookmark: BookmarkAt(0), firstVisit: true, checksDue: 1}
	}
	return &position{bookmark: committedBookmark(committed.Offset, committed.Epoch, metadata), checksDue: 1}
}

func (g *Group) onRevoked(ctx context.Context, client *kgo.Client, partitions map[string][]int32) {
	g.takeCommitSlot()
	defer g.releaseCommitSlot()
	g.commitDirty(ctx, client)
	g.forget(partitions)
}

func (g *Group) onLost(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
	g.takeCommitSlot()
	defer g.releaseCommitSlot()
	g.forget(partitions)
}

// forget drops some positions. The caller holds the commit slot.
func (g *Group) forget(byTopic map[string][]int32) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for topic, partitions := range byTopic {
		for _, partition := range partitions {
			g.forgetLocked(topicPartition{topic: topic, partition: partition})
		}
	}
}

func (g *Group) forgetLocked(at topicPartition) {
	delete(g.positions, at)
	g.lag.DeleteLabelValues(at.topic, fmt.Sprint(at.partition))
}
