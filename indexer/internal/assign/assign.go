// Package assign shares the partitions among the nodes of a replica set, as a Kafka consumer group.
//
// Each member gets one range, and the ranges are even and cover all partitions. The group only says who should hold
// what. A node reads its partitions with a consumer of its own, since it goes on with one until the next owner has
// caught up.
package assign

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// A claim is a member of the group, and the partitions that it has data for.
type claim struct {
	name  string
	holds entity.PartitionSet
	join  *kmsg.JoinGroupResponseMember
}

// middle returns the mean of the partitions that the member holds.
func (c claim) middle() int {
	sum := 0
	for partition := range c.holds.All() {
		sum += int(partition)
	}
	return sum / max(c.holds.Len(), 1)
}

// share returns the range of the member at a place in an order of count members.
func share(place, count int) entity.PartitionSet {
	first := place * entity.Partitions / count
	end := (place + 1) * entity.Partitions / count
	return entity.Range(int32(first), int32(end))
}

// arrange orders the members so that, taking even ranges in turn, they keep much of what they hold. Those with data
// stand in the order of their data. Each of the others then goes where it makes the fewest partitions move.
func arrange(claims []claim) []claim {
	slices.SortFunc(claims, func(a, b claim) int {
		return cmp.Or(cmp.Compare(a.middle(), b.middle()), cmp.Compare(a.name, b.name))
	})
	var order, newcomers []claim
	for _, c := range claims {
		if c.holds.Empty() {
			newcomers = append(newcomers, c)
		} else {
			order = append(order, c)
		}
	}
	for _, newcomer := range newcomers {
		order = insertAtBestPlace(order, newcomer)
	}
	return order
}

// insertAtBestPlace takes the last of the places that are equally good.
func insertAtBestPlace(order []claim, newcomer claim) []claim {
	var best []claim
	for place := len(order); place >= 0; place-- {
		trial := slices.Insert(slices.Clone(order), place, newcomer)
		if best == nil || staying(trial) > staying(best) {
			best = trial
		}
	}
	return best
}

// staying counts the partitions that an order assigns to a member which holds them already.
func staying(order []claim) int {
	count := 0
	for place, c := range order {
		count += c.holds.Within(share(place, len(order))).Len()
	}
	return count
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

func (b balancer) MemberBalancer(
	members []kmsg.JoinGroupResponseMember,
) (kgo.GroupMemberBalancer, map[string]struct{}, error) {
	consumers, err := kgo.NewConsumerBalancer(b, members)
	return consumers, map[string]struct{}{b.topic: {}}, err
}

func (b balancer) Balance(consumers *kgo.ConsumerBalancer, _ map[string]int32) kgo.IntoSyncAssignment {
	var claims []claim
	consumers.EachMember(func(join *kmsg.JoinGroupResponseMember, metadata *kmsg.ConsumerMemberMetadata) {
		c := claim{name: join.MemberID, join: join}
		if join.InstanceID != nil {
			c.name = *join.InstanceID
		}
		_ = c.holds.UnmarshalText(metadata.UserData) // It only steers the order.
		claims = append(claims, c)
	})
	plan := consumers.NewPlan()
	for place, c := range arrange(claims) {
		plan.AddPartitions(c.join, b.topic, slices.Collect(share(place, len(claims)).All()))
	}
	return plan
}
