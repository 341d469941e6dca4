package kafka

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

const (
	// neededMessageBytes is the max.message.bytes under which every valid record fits. Batches are no larger even
	// where Kafka allows it, so they also fit where we may not read the limit, or where it is lowered while we run.
	neededMessageBytes = 512 << 10
	// minBatchBytes is the least that the client takes for the size of a batch.
	minBatchBytes = 512
	// batchOverhead is more than a batch of one record adds to that record's key and value.
	batchOverhead = 256
)

// batchBytes returns the size of the largest batch that we write to a topic.
func (c *Cluster) batchBytes(topic string) int {
	wanted := neededMessageBytes
	if topic == c.Name(DeadLetters) {
		wanted = MaxDeadLetterBytes
	}
	if limit, known := c.messageLimits[topic]; known {
		return max(min(wanted, limit), minBatchBytes)
	}
	return wanted
}

// MaxRecordBytes returns how much key and value one record of a topic may have.
func (c *Cluster) MaxRecordBytes(topic string) int { return c.batchBytes(topic) - batchOverhead }

// ErrTooLarge explains why an input record is refused whose output Kafka would not take.
func ErrTooLarge(topic string, size int) error {
	return fmt.Errorf("it takes %d bytes in the topic %s, whose max.message.bytes is too low for that; "+
		"raise it to %d or more, restart the nodes, and replay the record", size, topic, neededMessageBytes)
}

// readConfigs learns the limits of our topics, and warns of settings that we can't work well with. It runs once,
// before there are producers: a producer fixes the size of a topic's batches when it first writes there.
func (c *Cluster) readConfigs(ctx context.Context) {
	described, err := c.admin.DescribeTopicConfigs(ctx, c.ownTopics()...)
	if err != nil {
		c.config.Log.Warn("could not check the topics' cleanup.policy and max.message.bytes", "err", err)
	}
	c.messageLimits = make(map[string]int)
	for _, topic := range described {
		for _, config := range topic.Configs {
			value := config.MaybeValue()
			switch {
			case config.Key == "max.message.bytes":
				if limit, err := strconv.Atoi(value); err == nil {
					c.messageLimits[topic.Name] = limit
				}
			case config.Key == "cleanup.policy" && topic.Name == c.Name(Timelines) && value != "compact":
				c.config.Log.Warn("set cleanup.policy=compact, or Kafka will delete what an index is rebuilt from",
					"topic", topic.Name, "cleanup.policy", value)
			}
		}
	}
	c.checkMessageLimits()
}

func (c *Cluster) checkMessageLimits() {
	low := maps.Clone(c.messageLimits)
	maps.DeleteFunc(low, func(_ string, limit int) bool { return limit >= neededMessageBytes })
	if len(low) == 0 {
		return
	}
	c.Troubles().Raise("message_limit", fmt.Errorf(
		"max.message.bytes is as low as %d, so larger records are refused; "+
			"raise it to %d or more on %s, and restart this node",
		slices.Min(slices.Collect(maps.Values(low))), neededMessageBytes,
		strings.Join(slices.Sorted(maps.Keys(low)), ", ")))
}
