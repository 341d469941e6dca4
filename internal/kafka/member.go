package kafka

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// staticMember returns the options that every member of our groups has. The group is a full name.
func staticMember(group, instance string) []kgo.Opt {
	return []kgo.Opt{
		kgo.ConsumerGroup(group),
		kgo.InstanceID(instance),
		kgo.SessionTimeout(SessionTimeout),
		kgo.RebalanceTimeout(SessionTimeout),
		kgo.HeartbeatInterval(time.Second),
		kgo.DisableAutoCommit(),
	}
}

// fetchOffsets are where a member starts to fetch the partitions that it is assigned, by topic and partition.
type fetchOffsets = map[string]map[int32]kgo.Offset

// Assignee returns a static member of a consumer group that is only told its partitions of a topic, and fetches none.
// The caller polls it for errors.
func (c *Cluster) Assignee(group, instance, topic string, options ...kgo.Opt) (*kgo.Client, error) {
	fetchNothing := func(context.Context, fetchOffsets) (fetchOffsets, error) { return nil, nil }
	own := []kgo.Opt{kgo.ConsumeTopics(topic), kgo.AdjustFetchOffsetsFn(fetchNothing)}
	return c.Consumer(group, slices.Concat(staticMember(c.Name(group), instance), own, options)...)
}

// Resubscribe makes a member take up a topic that has been created anew. The
// client would otherwise hold on to the id of the deleted one for ever.
func Resubscribe(member *kgo.Client, topic string) {
	member.PurgeTopicsFromConsuming(topic)
	member.AddConsumeTopics(topic) // A member that subscribes by pattern finds the topic by itself.
}

// Leave takes a static member out of its group. Its client only stops; the request that leaves is ours to send.
func (c *Cluster) Leave(ctx context.Context, member *kgo.Client, group, instance string) error {
	if err := member.LeaveGroupContext(ctx); err != nil {
		return err
	}
	_, err := c.admin.LeaveGroup(ctx, kadm.LeaveGroup(group).InstanceIDs(instance))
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
	return fmt.Errorf("another process has joined %s as %s; give each node a name and a data folder of its own",
		group, instance)
}
