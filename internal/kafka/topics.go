package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// The topics and consumer groups, without their prefix.
const (
	Activities  = "activities"
	Follows     = "follows"
	Features    = "features"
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

// FeedInputs are the topics that the partitioner reads.
var FeedInputs = []string{Activities, Follows, Features}

// MaxDeadLetterBytes leaves room for records that were refused for their size.
const MaxDeadLetterBytes = 16 << 20

// inputPartitions is how many nodes can share a topic that we create. An operator
// can add to those that producers write, at any time: nothing depends on them.
const inputPartitions = 12

type topicSpec struct {
	name       string
	partitions int32
	configs    map[string]*string
}

// compacted is for a small topic that nodes read from its start.
var compacted = map[string]*string{"cleanup.policy": new("compact"), "retention.ms": new("-1"), "segment.ms": millis(time.Hour)}

// brief is for a topic whose records are soon of no use.
var brief = map[string]*string{"retention.ms": millis(time.Hour), "segment.ms": millis(time.Hour)}

var aDay = map[string]*string{"retention.ms": millis(24 * time.Hour), "segment.ms": millis(time.Hour)}

var topicSpecs = []topicSpec{
	{Activities, inputPartitions, nil},
	{Follows, inputPartitions, nil},
	{Features, inputPartitions, nil},
	{Timelines, entity.Partitions, map[string]*string{
		"cleanup.policy": new("compact"),
		// The embedded broker applies retention to compacted topics too.
		"retention.ms": new("-1"),
		// Kafka would otherwise leave a quiet partition, and the deleted text in it, as it is.
		"max.compaction.lag.ms": millis(UsualCompactionLag),
		// Kafka maps two index files for each partition, of 10 MiB each by default.
		"segment.index.bytes": new(strconv.Itoa(1 << 20)),
	}},
	{Catalog, 1, compacted},
	{Schemas, 1, compacted},
	{Nodes, 1, brief},
	{Exposures, inputPartitions, nil},
	{Events, inputPartitions, brief},
	{EventsByTopic, inputPartitions, brief},
	{Heartbeats, inputPartitions, brief},
	{HeartbeatsByMember, inputPartitions, brief},
	{Presence, inputPartitions, compacted},
	{Tracking, inputPartitions, aDay},
	{TrackingByKey, inputPartitions, aDay},
	{LatencyJoins, inputPartitions, map[string]*string{"retention.ms": new("-1"), "segment.bytes": new(strconv.Itoa(32 << 20))}},
	{LatencyDeltas, 1, aDay},
	{Latency, 1, map[string]*string{"cleanup.policy": new("compact,delete"), "retention.ms": millis(7 * 24 * time.Hour), "segment.ms": millis(time.Hour)}},
	{DeadLetters, 1, map[string]*string{
		"retention.ms":      millis(30 * 24 * time.Hour),
		"max.message.bytes": new(strconv.Itoa(MaxDeadLetterBytes)),
	}},
}

func millis(d time.Duration) *string { return new(strconv.FormatInt(d.Milliseconds(), 10)) }

// EnsureTopics creates the topics that are missing, waits until all can be
// read, and refuses a timelines topic that has too few partitions.
func (c *Cluster) EnsureTopics(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	existing, err := c.admin.ListTopics(ctx)
	if err != nil {
		return fmt.Errorf("list topics: %w", err)
	}
	for _, spec := range topicSpecs {
		if !existing.Has(c.Name(spec.name)) {
			if err := c.create(ctx, spec); err != nil {
				return err
			}
		}
	}
	for _, spec := range topicSpecs {
		name := c.Name(spec.name)
		ends, err := c.AwaitEnds(ctx, name)
		if err != nil {
			return err
		}
		if spec.name == Timelines && len(ends) < entity.Partitions {
			return c.errTooFewPartitions(len(ends))
		}
	}
	c.readConfigs(ctx)
	return nil
}

func (c *Cluster) create(ctx context.Context, spec topicSpec) error {
	name := c.Name(spec.name)
	replication := int16(cmp.Or(c.config.Replication, -1))
	created, err := c.admin.CreateTopic(ctx, spec.partitions, replication, spec.configs, name)
	switch {
	case errors.Is(err, kerr.TopicAlreadyExists): // Another node was quicker.
	case errors.Is(err, kerr.RequestTimedOut):
		c.config.Log.Warn("Kafka is slow to create a topic, and goes on with it", "topic", name)
	case err != nil:
		return fmt.Errorf("create topic %s: %w %s", name, err, created.ErrMessage)
	default:
		c.config.Log.Debug("created topic", "topic", name, "partitions", spec.partitions)
	}
	return nil
}

func (c *Cluster) ownTopics() []string {
	names := make([]string, len(topicSpecs))
	for i, spec := range topicSpecs {
		names[i] = c.Name(spec.name)
	}
	return names
}

// compacts reports whether a topic is one of ours from which Kafka removes only what has been replaced.
func (c *Cluster) compacts(topic string) bool {
	for _, spec := range topicSpecs {
		if policy := spec.configs["cleanup.policy"]; policy != nil && c.Name(spec.name) == topic {
			return *policy == "compact"
		}
	}
	return false
}

// TopicID returns the id of a topic, which tells it from an earlier one of the same name.
func (c *Cluster) TopicID(ctx context.Context, topic string) ([16]byte, error) {
	details, err := c.admin.ListTopics(ctx, topic)
	if err == nil {
		err = details.Error()
	}
	if err != nil {
		return kadm.TopicID{}, fmt.Errorf("describe topic %s: %w", topic, err)
	}
	return details[topic].ID, nil
}
