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
	r := newRig(t, kfake.SeedTopics(entity.Partitions+1, Timelines))
	r.must(r.EnsureTopics(r.context()))
	r.write([]*kgo.Record{
		{Topic: Timelines, Partition: entity.Partitions, Value: []byte("stray")},
		{Topic: Timelines, Partition: 1, Value: []byte("change")},
	})
	starts, ends, err := r.Bounds(r.context(), Timelines)
	r.must(err)
	if len(starts) != entity.Partitions || len(ends) != entity.Partitions {
		t.Errorf("got %d starts and %d ends", len(starts), len(ends))
	}
	r.join(Membership{Topics: []string{Timelines}}).expect(Timelines, "change")
	r.must(r.TopicWatch().Look(r.context(), time.Now()))
	said := r.trouble("timelines_partitions")
	if !strings.Contains(said, "has 721") || strings.Contains(said, "delete") {
		t.Errorf("the trouble says %q", said)
	}
}

func TestADeletedTopicIsCreatedAgainUnlessItIsTheTimelines(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.must(r.EnsureTopics(r.context()))
	r.must(r.broker.DeleteTopic(Follows))
	r.must(r.broker.DeleteTopic(Timelines))
	watch := r.TopicWatch()
	now := time.Now()
	r.await("the trouble", func() bool {
		r.must(watch.Look(r.context(), now))
		return strings.Contains(r.trouble("topic_missing"), "timelines has been deleted")
	})
	if r.broker.TopicInfo(Follows) != nil {
		t.Error("the operator had no time to create the topic")
	}
	r.must(watch.Look(r.context(), now.Add(recreateAfter)))
	if r.broker.TopicInfo(Follows) == nil || r.broker.TopicInfo(Timelines) != nil {
		t.Error("the wrong topics exist")
	}
}

func TestATopicThatIsSlowToBeCreatedIsWaitedFor(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	// Like a real broker, this one creates the topic all the same.
	r.broker.Fault(kfake.Fault{
		Keys:  []kmsg.Key{kmsg.CreateTopics},
		Topic: Follows,
		Err:   kerr.RequestTimedOut,
		Count: -1,
	})
	r.must(r.EnsureTopics(r.context()))
}

func TestBatchesFitTheBrokersLimit(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		limit         string
		secret, isLow bool
	}{
		"512 KiB":                     {limit: "524288"},
		"512 KiB, which we can't see": {limit: "524288", secret: true},
		"64 KiB":                      {limit: "65536", isLow: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.must(r.broker.CreateTopic(Activities, 1, map[string]string{"max.message.bytes": c.limit}))
			r.must(r.broker.CreateTopic(Follows, 1, nil))
			if c.secret {
				keys := []kmsg.Key{kmsg.DescribeConfigs}
				r.broker.Fault(kfake.Fault{Keys: keys, Err: kerr.TopicAuthorizationFailed, Count: -1})
			}
			r.readConfigs(r.context())
			producer, err := r.Producer("test", kgo.DefaultProduceTopic(Activities), kgo.ProducerLinger(time.Second))
			r.must(err)
			defer producer.Close()
			noise := func(n int) *kgo.Record {
				value := make([]byte, n)
				rand.Read(value)
				return &kgo.Record{Value: value}
			}
			records := []*kgo.Record{noise(r.MaxRecordBytes(Activities))}
			for range 2000 {
				records = append(records, noise(1000))
			}
			r.must(producer.ProduceSync(r.context(), records...).FirstErr())
			if said := r.trouble("message_limit"); strings.Contains(said, "524288 or more on activities,") != c.isLow {
				t.Errorf("the trouble says %q", said)
			}
		})
	}
}
