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
func Commit(ctx context.Context, member *kgo.Client, topic string, offsets Offsets) (err error) {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	partitions := make(map[int32]kgo.EpochOffset)
	for p, offset := range offsets {
		partitions[p] = kgo.EpochOffset{Epoch: -1, Offset: offset}
	}
	if len(partitions) == 0 {
		return nil
	}
	member.CommitOffsetsSync(ctx, map[string]map[int32]kgo.EpochOffset{topic: partitions},
		func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, response *kmsg.OffsetCommitResponse, failed error) {
			for i := 0; failed == nil && i < len(response.Topics); i++ {
				for _, p := range response.Topics[i].Partitions {
					failed = cmp.Or(failed, kerr.ErrorForCode(p.ErrorCode))
				}
			}
			err = failed
		})
	return err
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
