package kafka

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Assignee returns a static member of a consumer group that is only told its
// partitions of a topic, and fetches none. It is polled for errors.
func (c *Cluster) Assignee(group, instance, topic string, options ...kgo.Opt) (*kgo.Client, error) {
	return c.Consumer(group, append([]kgo.Opt{
		kgo.ConsumerGroup(c.Name(group)), kgo.InstanceID(instance), kgo.ConsumeTopics(topic), kgo.DisableAutoCommit(),
		kgo.SessionTimeout(SessionTimeout), kgo.RebalanceTimeout(SessionTimeout), kgo.HeartbeatInterval(time.Second),
		kgo.AdjustFetchOffsetsFn(func(context.Context, map[string]map[int32]kgo.Offset) (map[string]map[int32]kgo.Offset, error) {
			return nil, nil
		}),
	}, options...)...)
}

// Commit commits offsets as a member, so Kafka refuses them from one that has been put out.
func Commit(ctx context.Context, member *kgo.Client, topic string, offsets Offsets) error {
	commits := make(map[place]Resumption, len(offsets))
	for partition, offset := range offsets {
		commits[place{topic, partition}] = Resumption{From: offset, Read: BookmarkAt(offset)}
	}
	return commit(ctx, member, commits)
}

// A Resumption is a commit with its bookmark. A reader that restores its state by
// reading some records again has its successor start from before where it has read to.
type Resumption struct {
	From int64
	Read Bookmark
}

// CommitResumptions is [Commit] with bookmarks, by partition.
func CommitResumptions(ctx context.Context, member *kgo.Client, topic string, all map[int32]Resumption) error {
	commits := make(map[place]Resumption, len(all))
	for partition, resumption := range all {
		commits[place{topic, partition}] = resumption
	}
	return commit(ctx, member, commits)
}

// Resumption returns what a group has committed for a partition. If it has no commit, that is offset zero.
func (c *Cluster) Resumption(ctx context.Context, group, topic string, partition int32) (Resumption, error) {
	commits, err := c.fetchCommits(ctx, group)
	committed, ok := commits.Lookup(topic, partition)
	if err := cmp.Or(err, committed.Err); err != nil || !ok || committed.At < 0 {
		return Resumption{Read: BookmarkAt(0)}, err
	}
	read, ok := parseBookmark(committed.Metadata)
	if !ok {
		read = BookmarkAt(committed.At)
	}
	return Resumption{From: committed.At, Read: read}, nil
}

func commit(ctx context.Context, member *kgo.Client, commits map[place]Resumption) (err error) {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	offsets := make(map[string]map[int32]kgo.EpochOffset)
	for at, resumption := range commits {
		offset := kgo.EpochOffset{Epoch: -1, Offset: resumption.From}
		if resumption.From == resumption.Read.Next {
			offset.Epoch = resumption.Read.epoch
		}
		setOffset(offsets, at, offset)
	}
	ctx = kgo.PreCommitFnContext(ctx, func(request *kmsg.OffsetCommitRequest) error {
		for _, t := range request.Topics {
			for i, p := range t.Partitions {
				t.Partitions[i].Metadata = new(commits[place{t.Topic, p.Partition}].Read.metadata())
			}
		}
		return nil
	})
	member.CommitOffsetsSync(ctx, offsets,
		func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, response *kmsg.OffsetCommitResponse, failed error) {
			for i := 0; failed == nil && i < len(response.Topics); i++ {
				for _, p := range response.Topics[i].Partitions {
					failed = cmp.Or(failed, commitFailure(response.Topics[i].Topic, p.ErrorCode))
				}
			}
			err = failed
		})
	return err
}

// A staleTopic is the error of a commit to a topic that has been created anew since the member subscribed.
type staleTopic struct{ name string }

func (s *staleTopic) Error() string { return fmt.Sprintf("topic %s: %v", s.name, s.Unwrap()) }

func (*staleTopic) Unwrap() error { return kerr.UnknownTopicID }

func commitFailure(topic string, code int16) error {
	if code == kerr.UnknownTopicID.Code && topic != "" {
		return &staleTopic{topic}
	}
	return kerr.ErrorForCode(code)
}

func setOffset(offsets map[string]map[int32]kgo.EpochOffset, at place, offset kgo.EpochOffset) {
	if offsets[at.topic] == nil {
		offsets[at.topic] = make(map[int32]kgo.EpochOffset)
	}
	offsets[at.topic][at.partition] = offset
}

// Resubscribe makes a member take up a topic that has been created anew. The
// client would otherwise hold on to the id of the deleted one for ever.
func Resubscribe(member *kgo.Client, topic string) {
	member.PurgeTopicsFromConsuming(topic)
	member.AddConsumeTopics(topic) // A member that subscribes by pattern finds the topic by itself.
}

// Leave takes a static member out of its group. Its client only stops; the request that leaves is ours to send.
func (c *Cluster) Leave(ctx context.Context, member *kgo.Client, group, instance string) error {
	err := member.LeaveGroupContext(ctx)
	if err == nil {
		_, err = c.admin.LeaveGroup(ctx, kadm.LeaveGroup(group).InstanceIDs(instance))
	}
	return err
}

// LeaveAndClose is [Cluster.Leave] for a member that is stopping, and can't wait long.
func (c *Cluster) LeaveAndClose(member *kgo.Client, group, instance string) {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if err := c.Leave(ctx, member, group, instance); err != nil {
		c.config.Log.Warn("could not leave the consumer group", "group", group, "err", err)
	}
	member.Close()
}

// ErrFenced explains why Kafka has put a static member out of its group.
func ErrFenced(group, instance string) error {
	return fmt.Errorf("another process has joined %s as %s; give each node a name and a data folder of its own", group, instance)
}
