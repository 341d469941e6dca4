package kafka

import (
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A topicPartition names a partition. The topic has its full name.
type topicPartition struct {
	topic     string
	partition int32
}

// A partitionLog asks the leader of one partition about its log. It is made from one description of the topic.
type partitionLog struct {
	cluster *Cluster
	topicPartition
	topicID [16]byte
	detail  kadm.PartitionDetail
}

func (c *Cluster) describe(ctx context.Context, topic string) (kadm.TopicDetail, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	details, err := c.admin.ListTopics(ctx, topic)
	if err != nil {
		return kadm.TopicDetail{}, fmt.Errorf("describe topic %s: %w", topic, err)
	}
	if err := details.Error(); err != nil {
		return kadm.TopicDetail{}, fmt.Errorf("describe topic %s: %w", topic, err)
	}
	return details[topic], nil
}

func (c *Cluster) logOf(topic kadm.TopicDetail, partition int32) partitionLog {
	return partitionLog{
		cluster:        c,
		topicPartition: topicPartition{topic: topic.Topic, partition: partition},
		topicID:        topic.ID,
		detail:         topic.Partitions[partition],
	}
}

// The timestamps that stand for a log's bounds.
const (
	latest   = -1
	earliest = -2
)

// offsetAt returns the first offset with a timestamp from some Unix millisecond on, or the log's end if none has.
func (l partitionLog) offsetAt(ctx context.Context, timestamp int64) (int64, error) {
	wanted := kmsg.NewListOffsetsRequestTopicPartition()
	wanted.Partition = l.partition
	wanted.Timestamp = timestamp
	request := kmsg.NewPtrListOffsetsRequest()
	request.Topics = []kmsg.ListOffsetsRequestTopic{
		{Topic: l.topic, Partitions: []kmsg.ListOffsetsRequestTopicPartition{wanted}},
	}
	response, err := request.RequestWith(ctx, l.leader())
	if err != nil {
		return 0, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return 0, fmt.Errorf("list offsets of %s/%d: the answer lacks it", l.topic, l.partition)
	}
	answer := response.Topics[0].Partitions[0]
	if answer.ErrorCode == 0 && answer.Offset < 0 && timestamp >= 0 {
		return l.offsetAt(ctx, latest)
	}
	return answer.Offset, kerr.ErrorForCode(answer.ErrorCode)
}

// leaderEpoch returns the epoch as it is now. The one in a description may come from the client's cache.
func (l partitionLog) leaderEpoch(ctx context.Context) (int32, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &l.topic}}
	response, err := request.RequestWith(ctx, l.leader())
	if err != nil {
		return 0, err
	}
	for _, t := range response.Topics {
		for _, p := range t.Partitions {
			if p.Partition == l.partition {
				return p.LeaderEpoch, nil
			}
		}
	}
	return 0, fmt.Errorf("describe %s/%d: the answer lacks it", l.topic, l.partition)
}

// endOfEpoch returns the offset after the last record that a leader epoch wrote, or -1 if Kafka doesn't know.
func (l partitionLog) endOfEpoch(ctx context.Context, epoch int32) (int64, error) {
	var request kadm.OffsetForLeaderEpochRequest
	request.Add(l.topic, l.partition, epoch)
	answers, err := l.cluster.admin.OffsetForLeaderEpoch(ctx, request)
	if err != nil {
		return 0, err
	}
	answer, ok := answers[l.topic][l.partition]
	if !ok {
		return -1, nil
	}
	return answer.EndOffset, answer.Err
}

// recordFrom reads the batch at an offset. It returns the first record from there on,
// or nil if the batch has none, and the offset that follows the batch.
func (l partitionLog) recordFrom(ctx context.Context, offset int64) (_ *kgo.Record, next int64, _ error) {
	wanted := kmsg.NewFetchRequestTopicPartition()
	wanted.Partition = l.partition
	wanted.FetchOffset = offset
	wanted.PartitionMaxBytes = 1 // Kafka always sends one whole batch.
	request := kmsg.NewPtrFetchRequest()
	request.Topics = []kmsg.FetchRequestTopic{
		{Topic: l.topic, TopicID: l.topicID, Partitions: []kmsg.FetchRequestTopicPartition{wanted}},
	}
	response, err := request.RequestWith(ctx, l.leader())
	if err != nil {
		return nil, offset, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return nil, offset, fmt.Errorf("fetch %s/%d: error code %d", l.topic, l.partition, response.ErrorCode)
	}
	options := kgo.ProcessFetchPartitionOpts{
		KeepControlRecords: true,
		Offset:             offset,
		Topic:              l.topic,
		Partition:          l.partition,
	}
	decoded, next := kgo.ProcessFetchPartition(options, &response.Topics[0].Partitions[0], l.cluster.decompressor, nil)
	if decoded.Err != nil || len(decoded.Records) == 0 {
		return nil, next, decoded.Err
	}
	return decoded.Records[0], next, nil
}

func (l partitionLog) leader() *kgo.Broker { return l.cluster.client.Broker(int(l.detail.Leader)) }
