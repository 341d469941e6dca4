package kafka

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
)

// TroubleDiskFull is the cause that a node raises while its embedded broker refuses writes for lack of room.
const TroubleDiskFull = "kafka_disk_full"

// Cause names a trouble of one consumer group.
func Cause(kind, group string) string {
	return kind + "_" + strings.NewReplacer(".", "_", "-", "_").Replace(group)
}

// stuckAfter is how long a write may go unanswered before that is a trouble. The client retries some errors by
// itself and for ever, such as a broker's full disk, so a write that fails need not return.
const stuckAfter = 15 * time.Second

// RetryReportingStalls calls attempt until it succeeds or the context ends.
// While it fails or hangs, the node has a trouble with the given cause. The work is named as in "writing to a topic".
func (c *Cluster) RetryReportingStalls(ctx context.Context, cause, work string, attempt func() error) error {
	raised := false
	err := Retry(ctx, func() error {
		stuck, err := c.raiseIfStuck(cause, work, attempt)
		if err != nil && ctx.Err() == nil {
			c.Troubles().Raise(cause, errFailing(work, err))
		}
		if stuck || err != nil {
			raised = true
		}
		return err
	})
	if raised {
		c.Troubles().Clear(cause)
	}
	return err
}

// raiseIfStuck calls attempt, and raises a trouble if that takes too long. The caller clears it.
func (c *Cluster) raiseIfStuck(cause, work string, attempt func() error) (raised bool, _ error) {
	done := make(chan struct{})
	timer := time.AfterFunc(stuckAfter, func() {
		defer close(done)
		c.Troubles().Raise(cause, fmt.Errorf(
			"%s has been held up for over %v, and goes on trying; "+
				"check that Kafka's brokers are up and have disk space",
			work, stuckAfter))
	})
	err := attempt()
	if inTime := timer.Stop(); inTime {
		return false, err
	}
	<-done // The trouble must be raised before the caller can clear it.
	return true, err
}

// errFailing says what an operator can do about an error from Kafka.
func errFailing(work string, err error) error {
	advice := "check Kafka's brokers and their logs"
	switch {
	case errors.Is(err, kerr.TopicAuthorizationFailed), errors.Is(err, kerr.GroupAuthorizationFailed),
		errors.Is(err, kerr.ClusterAuthorizationFailed):
		advice = "check the ACLs of this node's Kafka user"
	case errors.Is(err, kerr.MessageTooLarge), errors.Is(err, kerr.RecordListTooLarge):
		advice = fmt.Sprintf("raise the topic's max.message.bytes to %d or more, and restart this node",
			neededMessageBytes)
	case errors.Is(err, kerr.UnknownTopicID), errors.Is(err, kerr.UnknownTopicOrPartition):
		advice = "check that the topic exists"
	}
	return fmt.Errorf("%s fails, and is tried again; %s: %w", work, advice, err)
}
