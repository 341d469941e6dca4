package kafka

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A Resumption is a commit with its bookmark.
type Resumption struct {
	// From is the committed offset, at which a successor starts.
	From int64
	// Read is how far the partition has been read. It is beyond From for a reader that restores its state by reading
	// some records again.
	Read Bookmark
}

// Commit commits offsets as a member, so Kafka refuses them from one that has been put out of its group.
func Commit(ctx context.Context, member *kgo.Client, topic string, offsets Offsets) error {
	all := make(map[int32]Resumption, len(offsets))
	for partition, offset := range offsets {
		all[partition] = Resumption{From: offset, Read: BookmarkAt(offset)}
	}
	return CommitResumptions(ctx, member, topic, all)
}

// CommitResumptions is [Commit] with bookmarks, by partition.
func CommitResumptions(ctx context.Context, member *kgo.Client, topic string, all map[int32]Resumption) error {
	commits := make(map[topicPartition]Resumption, len(all))
	for partition, resumption := range all {
		commits[topicPartition{topic: topic, partition: partition}] = resumption
	}
	return commit(ctx, member, commits)
}

// clientOffsets are offsets as the client takes them, by topic and partition.
type clientOffsets map[string]map[int32]kgo.EpochOffset

func (o clientOffsets) set(at topicPartition, offset kgo.EpochOffset) {
	if o[at.topic] == nil {
		o[at.topic] = make(map[int32]kgo.EpochOffset)
	}
	o[at.topic][at.partition] = offset
}

func commit(ctx context.Context, member *kgo.Client, commits map[topicPartition]Resumption) error {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	offsets := make(clientOffsets)
	for at, resumption := range commits {
		offset := kgo.EpochOffset{Epoch: -1, Offset: resumption.From}
		if resumption.From == resumption.Read.Next {
			offset.Epoch = resumption.Read.epoch
		}
		offsets.set(at, offset)
	}
	ctx = kgo.PreCommitFnContext(ctx, func(request *kmsg.OffsetCommitRequest) error {
		attachBookmarks(request, commits)
		return nil
	})
	var failure error
	onDone := func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, response *kmsg.OffsetCommitResponse, err error) {
		if err != nil {
			failure = err
			return
		}
		failure = firstCommitError(response)
	}
	member.CommitOffsetsSync(ctx, offsets, onDone)
	return failure
}

func attachBookmarks(request *kmsg.OffsetCommitRequest, commits map[topicPartition]Resumption) {
	for _, topic := range request.Topics {
		for i, committed := range topic.Partitions {
			bookmark := commits[topicPartition{topic: topic.Topic, partition: committed.Partition}].Read
			topic.Partitions[i].Metadata = new(bookmark.metadata())
		}
	}
}

func firstCommitError(response *kmsg.OffsetCommitResponse) error {
	for _, topic := range response.Topics {
		for _, answer := range topic.Partitions {
			if answer.ErrorCode == kerr.UnknownTopicID.Code && topic.Topic != "" {
				return &deletedTopicError{topic: topic.Topic}
			}
			if err := kerr.ErrorForCode(answer.ErrorCode); err != nil {
				return err
			}
		}
	}
	return nil
}

// A deletedTopicError is that of a commit to a topic that has been deleted since the member subscribed.
// There may be a new one of its name.
type deletedTopicError struct{ topic string }

func (e *deletedTopicError) Error() string { return fmt.Sprintf("topic %s: %v", e.topic, e.Unwrap()) }

func (*deletedTopicError) Unwrap() error { return kerr.UnknownTopicID }

// Resumption returns what a group has committed for a partition. If it has no commit, that is offset zero.
func (c *Cluster) Resumption(ctx context.Context, group, topic string, partition int32) (Resumption, error) {
	commits, err := c.fetchCommits(ctx, group)
	if err != nil {
		return Resumption{}, err
	}
	committed, ok := commits.Lookup(topic, partition)
	if committed.Err != nil {
		return Resumption{}, committed.Err
	}
	if !ok || committed.At < 0 {
		return Resumption{Read: BookmarkAt(0)}, nil
	}
	read, ok := parseBookmark(committed.Metadata)
	if !ok {
		read = BookmarkAt(committed.At)
	}
	return Resumption{From: committed.At, Read: read}, nil
}

// Committed returns a consumer group's offsets in a topic. It lacks the partitions that have none.
// If Kafka fails for some partitions, it returns the others along with the first error.
func (c *Cluster) Committed(ctx context.Context, group, topic string) (Offsets, error) {
	commits, err := c.admin.FetchOffsets(ctx, group)
	offsets := make(Offsets)
	for partition, committed := range commits[topic] {
		if err == nil {
			err = committed.Err
		}
		if committed.At >= 0 {
			offsets[partition] = committed.At
		}
	}
	return offsets, err
}

// CommittedTopics returns the topics in which a consumer group has commits.
func (c *Cluster) CommittedTopics(ctx context.Context, group string) ([]string, error) {
	commits, err := c.fetchCommits(ctx, group)
	return slices.Sorted(maps.Keys(commits)), err
}

// fetchCommits returns a consumer group's commits. A group that doesn't exist has none.
func (c *Cluster) fetchCommits(ctx context.Context, group string) (kadm.OffsetResponses, error) {
	commits, err := c.admin.FetchOffsets(ctx, group)
	if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return nil, fmt.Errorf("fetch the offsets of %s: %w", group, err)
	}
	return commits, nil
}
