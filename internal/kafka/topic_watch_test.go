package kafka

import (
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/feed/entity"
)

func TestExtraPartitionsOfTheTimelinesTopicAreHiddenAndShown(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t, kfake.SeedTopics(entity.Partitions+1, Timelines))
	c.must(c.EnsureTopics(c.context()))
	c.write([]*kgo.Record{
		{Topic: Timelines, Partition: entity.Partitions, Value: []byte("stray")},
		{Topic: Timelines, Partition: 1, Value: []byte("change")},
	})
	starts, ends, err := c.Bounds(c.context(), Timelines)
	c.must(err)
	if len(starts) != entity.Partitions || len(ends) != entity.Partitions {
		t.Errorf("got %d starts and %d ends", len(starts), len(ends))
	}
	c.join(Membership{Topics: []string{Timelines}}).expect(Timelines, "change")
	c.must(c.TopicWatch().Look(c.context(), time.Now()))
	said := c.trouble("timelines_partitions")
	if !strings.Contains(said, "has 721") || strings.Contains(said, "delete") {
		t.Errorf("the trouble says %q", said)
	}
}

func TestADeletedTopicIsCreatedAgainUnlessItIsTheTimelines(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t)
	c.must(c.EnsureTopics(c.context()))
	c.must(c.broker.DeleteTopic(Follows))
	c.must(c.broker.DeleteTopic(Timelines))
	watch := c.TopicWatch()
	now := time.Now()
	c.await("the trouble", func() bool {
		c.must(watch.Look(c.context(), now))
		return strings.Contains(c.trouble("topic_missing"), "timelines has been deleted")
	})
	if c.broker.TopicInfo(Follows) != nil {
		t.Error("the operator had no time to create the topic")
	}
	c.must(watch.Look(c.context(), now.Add(recreateAfter)))
	if c.broker.TopicInfo(Follows) == nil || c.broker.TopicInfo(Timelines) != nil {
		t.Error("the wrong topics exist")
	}
}

func TestATopicThatIsSlowToBeCreatedIsWaitedFor(t *testing.T) {
	t.Parallel()
	c := newTestCluster(t)
	// Like a real broker, this one creates the topic all the same.
	c.broker.Fault(kfake.Fault{
		Keys:  []kmsg.Key{kmsg.CreateTopics},
		Topic: Follows,
		Err:   kerr.RequestTimedOut,
		Count: -1,
	})
	c.must(c.EnsureTopics(c.context()))
}

func TestBatchesFitTheBrokersLimit(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		limit         string
		secret, isLow bool
	}{
		"512 KiB":                     {limit: "524288"},
		"512 KiB, which we can't see": {limit: "524288", secret: true},
		"64 KiB":                      {limit: "65536", isLow: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newTestCluster(t)
			c.must(c.broker.CreateTopic(Activities, 1, map[string]string{"max.message.bytes": tc.limit}))
			c.must(c.broker.CreateTopic(Follows, 1, nil))
			if tc.secret {
				keys := []kmsg.Key{kmsg.DescribeConfigs}
				c.broker.Fault(kfake.Fault{Keys: keys, Err: kerr.TopicAuthorizationFailed, Count: -1})
			}
			c.readConfigs(c.context())
			producer, err := c.Producer("test", kgo.DefaultProduceTopic(Activities), kgo.ProducerLinger(time.Second))
			c.must(err)
			defer producer.Close()
			noise := func(n int) *kgo.Record {
				value := make([]byte, n)
				rand.Read(value)
				return &kgo.Record{Value: value}
			}
			records := []*kgo.Record{noise(c.MaxRecordBytes(Activities))}
			for range 2000 {
				records = append(records, noise(1000))
			}
			c.must(producer.ProduceSync(c.context(), records...).FirstErr())
			if said := c.trouble("message_limit"); strings.Contains(said, "524288 or more on activities,") != tc.isLow {
				t.Errorf("the trouble says %q", said)
			}
		})
	}
}
