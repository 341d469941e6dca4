// Package assign shares the partitions among the nodes of a replica set, as a Kafka consumer group.
//
// The group only says who should hold what. A node reads its partitions with a
// consumer of its own, since it goes on with one until the next owner has caught up.
package assign

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A member is a node and the partitions that it has data for.
type member struct {
	name  string
	holds entity.PartitionSet
	join  *kmsg.JoinGroupResponseMember
}

// share returns the range of the member at place i of n.
func share(i, n int) entity.PartitionSet {
	return entity.Range(int32(i*entity.Partitions/n), int32((i+1)*entity.Partitions/n))
}

// arrange orders the members so that, taking even ranges in turn, they keep much of what they hold.
func arrange(members []member) []member {
	middle := func(m member) (sum int) {
		for p := range m.holds.All() {
			sum += int(p)
		}
		return sum / max(m.holds.Len(), 1)
	}
	slices.SortFunc(members, func(a, b member) int { return cmp.Or(cmp.Compare(middle(a), middle(b)), cmp.Compare(a.name, b.name)) })
	order := slices.DeleteFunc(slices.Clone(members), func(m member) bool { return m.holds.Empty() })
	for _, newcomer := range members {
		if !newcomer.holds.Empty() {
			continue
		}
		var best []member
		for i := len(order); i >= 0; i-- {
			if trial := slices.Insert(slices.Clone(order), i, newcomer); best == nil || kept(trial) > kept(best) {
				best = trial
			}
		}
		order = best
	}
	return order
}

func kept(order []member) (n int) {
	for i, m := range order {
		n += m.holds.Within(share(i, len(order))).Len()
	}
	return n
}

// A balancer implements [kgo.GroupBalancer]. None of Kafka's own gives ranges that stay where the data is.
type balancer struct {
	topic string
	holds func() entity.PartitionSet
}

func (balancer) ProtocolName() string { return "tideline-ranges" }
func (balancer) IsCooperative() bool  { return false }

func (b balancer) JoinGroupMetadata(topics []string, _ map[string][]int32, _ int32) []byte {
	metadata := kmsg.NewConsumerMemberMetadata()
	metadata.Topics = topics
	metadata.UserData = []byte(b.holds().String())
	return metadata.AppendTo(nil)
}

func (balancer) ParseSyncAssignment(assignment []byte) (map[string][]int32, error) {
	return kgo.ParseConsumerSyncAssignment(assignment)
}

func (b balancer) MemberBalancer(members []kmsg.JoinGroupResponseMember) (kgo.GroupMemberBalancer, map[string]struct{}, error) {
	consumers, err := kgo.NewConsumerBalancer(b, members)
	return consumers, map[string]struct{}{b.topic: {}}, err
}

func (b balancer) Balance(consumers *kgo.ConsumerBalancer, _ map[string]int32) kgo.IntoSyncAssignment {
	var members []member
	consumers.EachMember(func(join *kmsg.JoinGroupResponseMember, metadata *kmsg.ConsumerMemberMetadata) {
		m := member{name: *cmp.Or(join.InstanceID, &join.MemberID), join: join}
		_ = m.holds.UnmarshalText(metadata.UserData) // It only steers the order.
		members = append(members, m)
	})
	plan := consumers.NewPlan()
	for i, m := range arrange(members) {
		plan.AddPartitions(m.join, b.topic, slices.Collect(share(i, len(members)).All()))
	}
	return plan
}
