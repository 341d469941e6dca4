package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/tideline-feed/tideline/internal/feed/entity"
	"github.com/tideline-feed/tideline/internal/records/kinds"
)

// The topics and consumer groups, without their prefix.
const (
	Timelines   = "timelines"
	DeadLetters = "deadletters"
	Catalog     = "catalog"
	Schemas     = "schemas"
	Nodes       = "nodes"
	Exposures   = "exposures"

	Events             = "events"
	EventsByTopic      = "events.by-topic"
	Heartbeats         = "heartbeats"
	HeartbeatsByMember = "heartbeats.by-member"
	Presence           = "presence"
	Tracking           = "tracking"
	TrackingByKey      = "tracking.by-key"
	LatencyJoins       = "latency.joins"
	LatencyDeltas      = "latency.deltas"
	Latency            = "latency"

	PartitionerGroup = "partitioner"
)

// FeedInputs are the topics that the partitioner always reads: one for each kind of record.
var FeedInputs = kinds.Names()

// These are short for [kinds.Kind.Topic], where code means one kind in particular. A new kind needs none.
const (
	Activities = string(kinds.Activities)
	Follows    = string(kinds.Follows)
	Features   = string(kinds.Features)
)

// MaxDeadLetterBytes leaves room for records that were refused for their size.
const MaxDeadLetterBytes = 16 << 20

// InputPartitions is how many nodes can share a topic that we create. An operator
// can add to those that producers write, at any time: nothing depends on them.
const InputPartitions = 12

// A Topic is one that Tideline creates, and creates again if it is deleted.
type Topic struct {
	// Name is without the prefix.
	Name       string
	Partitions int32
	Configs    TopicConfigs
}

// TopicConfigs are a topic's settings, by Kafka's names for them.
type TopicConfigs map[string]string

// Compacted returns the settings of a small topic that nodes read from its start.
func Compacted() TopicConfigs {
	return TopicConfigs{"cleanup.policy": "compact", "retention.ms": "-1", "segment.ms": millis(time.Hour)}
}

// RetainedFor returns the settings of a topic whose records are of no use after a time.
func RetainedFor(d time.Duration) TopicConfigs {
	return TopicConfigs{"retention.ms": millis(d), "segment.ms": millis(time.Hour)}
}

func millis(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }

// coreTopics are those of the feeds and of the cluster itself. The pipelines bring theirs in [Config].
var coreTopics = slices.Concat(feedInputTopics(), []Topic{
	{Name: Timelines, Partitions: entity.Partitions, Configs: TopicConfigs{
		"cleanup.policy": "compact",
		// The embedded broker applies retention to compacted topics too.
		"retention.ms": "-1",
		// Kafka would otherwise leave a quiet partition, and the deleted text in it, as it is.
		"max.compaction.lag.ms": millis(UsualCompactionLag),
		// Kafka maps two index files for each partition, of 10 MiB each by default.
		"segment.index.bytes": strconv.Itoa(1 << 20),
	}},
	{Name: Catalog, Partitions: 1, Configs: Compacted()},
	{Name: Schemas, Partitions: 1, Configs: Compacted()},
	{Name: Nodes, Partitions: 1, Configs: RetainedFor(time.Hour)},
	{Name: Exposures, Partitions: InputPartitions},
	{Name: DeadLetters, Partitions: 1, Configs: TopicConfigs{
		"retention.ms":      millis(30 * 24 * time.Hour),
		"max.message.bytes": strconv.Itoa(MaxDeadLetterBytes),
	}},
})

// feedInputTopics returns the topic of each kind of record. They have Kafka's default settings.
func feedInputTopics() []Topic {
	var topics []Topic
	for _, kind := range kinds.All() {
		topics = append(topics, Topic{Name: kind.Topic(), Partitions: InputPartitions})
	}
	return topics
}

// EnsureTopics creates the topics that are missing, waits until all can be
// read, and refuses a timelines topic that has too few partitions.
func (c *Cluster) EnsureTopics(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	existing, err := c.admin.ListTopics(ctx)
	if err != nil {
		return fmt.Errorf("list topics: %w", err)
	}
	for _, spec := range c.topics {
		if existing.Has(c.Name(spec.Name)) {
			continue
		}
		if err := c.create(ctx, spec); err != nil {
			return err
		}
	}
	for _, spec := range c.topics {
		name := c.Name(spec.Name)
		ends, err := c.AwaitEnds(ctx, name)
		if err != nil {
			return err
		}
		if spec.Name == Timelines && len(ends) < entity.Partitions {
			return c.errTooFewPartitions(len(ends))
		}
	}
	c.readConfigs(ctx)
	return nil
}

func (c *Cluster) create(ctx context.Context, spec Topic) error {
	name := c.Name(spec.Name)
	const brokersDefault = -1
	replication := int16(cmp.Or(c.config.Replication, brokersDefault))
	configs := make(map[string]*string)
	for key, value := range spec.Configs {
		configs[key] = &value
	}
	created, err := c.admin.CreateTopic(ctx, spec.Partitions, replication, configs, name)
	switch {
	case errors.Is(err, kerr.TopicAlreadyExists): // Another node was quicker.
	case errors.Is(err, kerr.RequestTimedOut):
		c.config.Log.Warn("Kafka is slow to create a topic, and goes on with it", "topic", name)
	case err != nil:
		return fmt.Errorf("create topic %s: %w %s", name, err, created.ErrMessage)
	default:
		c.config.Log.Debug("created topic", "topic", name, "partitions", spec.Partitions)
	}
	return nil
}

func (c *Cluster) ownTopics() []string {
	names := make([]string, len(c.topics))
	for i, spec := range c.topics {
		names[i] = c.Name(spec.Name)
	}
	return names
}

// compacts reports whether a topic is one of ours from which Kafka removes only what has been replaced.
func (c *Cluster) compacts(topic string) bool {
	for _, spec := range c.topics {
		if c.Name(spec.Name) == topic {
			return spec.Configs["cleanup.policy"] == "compact"
		}
	}
	return false
}

// TopicID returns the id of a topic, which tells it from an earlier one of the same name.
func (c *Cluster) TopicID(ctx context.Context, topic string) ([16]byte, error) {
	details, err := c.admin.ListTopics(ctx, topic)
	if err != nil {
		return kadm.TopicID{}, fmt.Errorf("describe topic %s: %w", topic, err)
	}
	if err := details.Error(); err != nil {
		return kadm.TopicID{}, fmt.Errorf("describe topic %s: %w", topic, err)
	}
	return details[topic].ID, nil
}
