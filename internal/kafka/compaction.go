package kafka

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"time"
)

// UsualCompactionLag is the max.compaction.lag.ms that Tideline gives the timelines topic.
const UsualCompactionLag = 7 * 24 * time.Hour

// MaxCompactionLag returns how long a topic lets a record wait to be compacted. An operator may have changed it.
func (c *Cluster) MaxCompactionLag(ctx context.Context, topic string) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	described, err := c.admin.DescribeTopicConfigs(ctx, topic)
	if err != nil {
		return 0, err
	}
	const unlimited = time.Duration(math.MaxInt64)
	for _, resource := range described {
		if resource.Err != nil {
			return 0, resource.Err
		}
		for _, config := range resource.Configs {
			if config.Key != "max.compaction.lag.ms" {
				continue
			}
			millis, err := strconv.ParseInt(config.MaybeValue(), 10, 64)
			if err != nil {
				return 0, fmt.Errorf("%s: %w", config.Key, err)
			}
			return time.Duration(min(millis, unlimited.Milliseconds())) * time.Millisecond, nil
		}
	}
	return unlimited, nil
}
