package kafka

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

// uses reports whether Tideline reads a partition. Kafka lets anyone add partitions to the timelines topic, and
// nobody take them away. No entity maps to them, so this package hides them from its callers.
func (c *Cluster) uses(topic string, partition int32) bool {
	return partition < entity.Partitions || topic != c.Name(Timelines)
}

func (c *Cluster) errTooFewPartitions(have int) error {
	return fmt.Errorf("topic %s has %d partitions and must have %d; add the rest, or choose another --topic-prefix",
		c.Name(Timelines), have, entity.Partitions)
}

// recreateAfter is how long one of our topics may be missing before we create it.
// Whoever deleted it may be about to create it with settings of their own.
const recreateAfter = 10 * time.Second

// A TopicWatch notices what is done to Tideline's own topics while it runs. It belongs to one goroutine.
type TopicWatch struct {
	cluster      *Cluster
	missingSince map[string]time.Time // By topic.
}

// TopicWatch returns a watch that has not looked yet.
func (c *Cluster) TopicWatch() *TopicWatch {
	return &TopicWatch{cluster: c, missingSince: make(map[string]time.Time)}
}

// Look creates the topics that have been deleted, and raises a trouble for what only an operator can mend.
// It leaves the timelines topic to the operator, since the indexes may have the only copy of what it held.
func (w *TopicWatch) Look(ctx context.Context, now time.Time) error {
	c := w.cluster
	details, err := c.admin.ListTopics(ctx, c.ownTopics()...)
	if err != nil {
		return fmt.Errorf("list topics: %w", err)
	}
	var faults []string
	for _, spec := range c.topics {
		name := c.Name(spec.Name)
		if !errors.Is(details[name].Err, kerr.UnknownTopicOrPartition) {
			delete(w.missingSince, name)
			continue
		}
		if err := w.recreateIfDue(ctx, spec, now); err != nil {
			faults = append(faults, err.Error())
		}
	}
	if len(faults) > 0 {
		c.Troubles().Raise("topic_missing", errors.New(strings.Join(faults, "; ")))
	} else {
		c.Troubles().Clear("topic_missing")
	}
	if timelines := details[c.Name(Timelines)]; timelines.Err == nil {
		c.checkPartitionCount(len(timelines.Partitions))
	}
	return nil
}

// recreateIfDue takes a topic that is missing. It returns an error if an operator must act.
func (w *TopicWatch) recreateIfDue(ctx context.Context, spec Topic, now time.Time) error {
	name := w.cluster.Name(spec.Name)
	if spec.Name == Timelines {
		return fmt.Errorf(
			"topic %s has been deleted; keep the index nodes' data folders, and restart a node to create it", name)
	}
	if w.missingSince[name].IsZero() {
		w.missingSince[name] = now
	}
	if now.Sub(w.missingSince[name]) < recreateAfter {
		return nil
	}
	w.cluster.config.Log.Warn("creating a topic that has been deleted", "topic", name)
	if err := w.cluster.create(ctx, spec); err != nil {
		return fmt.Errorf("topic %s has been deleted; create it, as this failed: %w", name, err)
	}
	return nil
}

func (c *Cluster) checkPartitionCount(have int) {
	const cause = "timelines_partitions"
	switch {
	case have < entity.Partitions:
		c.Troubles().Raise(cause, c.errTooFewPartitions(have))
	case have > entity.Partitions:
		c.Troubles().Raise(cause, fmt.Errorf(
			"topic %s has %d partitions, and Tideline uses only the first %d; nothing is lost, "+
				"so keep the topic as it is, stop whatever adds partitions to it, "+
				"and silence this cause, since Kafka can't remove them",
			c.Name(Timelines), have, entity.Partitions))
	default:
		c.Troubles().Clear(cause)
	}
}
