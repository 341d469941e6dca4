package e2e

import (
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
)

// A faultyKafka is a broker in the test's process, which can be made to lose records and to refuse requests.
type faultyKafka struct {
	*kfake.Cluster
	t    *testing.T
	dir  string
	port int
}

func startOnFaultyKafka(t *testing.T, flags ...string) (*server, *faultyKafka) {
	address, err := testbed.FreeAddress()
	must(t, err)
	k := &faultyKafka{t: t, dir: t.TempDir(), port: int(netip.MustParseAddrPort(address).Port())}
	k.Cluster = k.open(kfake.Ports(k.port))
	t.Cleanup(func() { k.Close() })
	s := newServer(t)
	s.leaveTopics = true
	// A member sends one heartbeat here, and must stay online however long the test waits for a trouble.
	s.flags = slices.Concat(flags, []string{"--kafka=" + address, "--track-share=0", "--presence-interval=10m"})
	s.start()
	return s, k
}

func (k *faultyKafka) open(options ...kfake.Opt) *kfake.Cluster {
	broker, err := kfake.NewCluster(append(options, kfake.NumBrokers(1), kfake.DataDir(k.dir))...)
	must(k.t, err)
	return broker
}

// replace restarts the broker with some partitions emptied, and then given these records before anybody can look.
func (k *faultyKafka) replace(records []*kgo.Record) {
	k.Close()
	for _, r := range records {
		must(k.t, os.RemoveAll(filepath.Join(k.dir, "partitions", fmt.Sprintf("%s-%d", r.Topic, r.Partition))))
	}
	hidden := k.open()
	producer, err := kgo.NewClient(
		kgo.SeedBrokers(hidden.ListenAddrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	must(k.t, err)
	must(k.t, producer.ProduceSync(k.t.Context(), records...).FirstErr())
	producer.Close()
	hidden.Close()
	k.Cluster = k.open(kfake.Ports(k.port))
}

// addressed sets a record's topic.
func (s *server) addressed(topic string, r *kgo.Record) *kgo.Record {
	r.Topic = s.prefix + topic
	return r
}

func TestPipelinesReadWhatTakesThePlaceOfLostRecords(t *testing.T) {
	t.Parallel()
	s, k := startOnFaultyKafka(t, "--roles=dispatcher,frontend,presence,latency")
	l := s.listen(topics("t"))
	round := func(name string, n int) (records []*kgo.Record, events []string) {
		for i := range n {
			id := fmt.Sprint(name, i)
			events = append(events, fmt.Sprintf("t %q", id))
			records = append(records,
				s.addressed("events", on(0, fmt.Sprintf(`{"topic":"t","data":%q}`, id))),
				s.addressed("heartbeats", on(0, fmt.Sprintf(`{"member":%q}`, id))),
				s.addressed("tracking", on(0, fmt.Sprintf(`{"flow":"f","key":%q,"stage":"start"}`, id))),
				s.addressed("tracking", on(0, fmt.Sprintf(`{"flow":"f","key":%q,"stage":"end"}`, id))))
		}
		return records, events
	}
	records, events := round("lost", 20)
	must(t, s.kafka().ProduceSync(t.Context(), records...).FirstErr())
	l.expect(events...)
	s.awaitOnline("lost19")
	s.awaitLatency("f", func(r flow.Report) bool { return r.Count == 20 })

	records, events = round("new", 25)
	k.replace(records)
	l.expect(events...)
	for i := range 25 {
		s.awaitOnline(fmt.Sprint("new", i))
	}
	equal(t, 0, s.awaitLatency("f", func(r flow.Report) bool { return r.Count == 45 }).Repeats)
	equal(t, 20, s.metric("tideline_consumer_lost_offsets_total", `group="events"`))

	t.Log("Events that are lost behind the shuffle can't be read again, so clients are told.")
	batch := keyed.NewBatch(s.prefix+"events.by-topic", 12)
	batch.Add("t", keyed.Origin{}, []byte("neither an event nor a lease"))
	k.replace(batch.Records())
	l.expect("reset")
	s.publish("t", `"after"`)
	for got := l.next(); got != `t "after"`; got = l.next() {
		// The frontend and the dispatcher may each notice the loss. The later reset can skip what was just published.
		equal(t, "reset", got)
		s.publish("t", `"after"`)
	}
	s.listen(client.Subscription{Topics: []string{"t"}})
	s.awaitOutput("an item is neither an event nor a lease")
}

func TestRolesWaitOutDeniedWritesAndSayWhatTheyCannotRead(t *testing.T) {
	t.Parallel()
	s, k := startOnFaultyKafka(t)
	s.post("activities", `{"id":"1","actor":"ann"}`)
	l := s.listen(topics("t"))

	var denials []kfake.Fault
	for _, topic := range []string{"timelines", "events.by-topic", "presence", "deadletters"} {
		denials = append(denials, kfake.Fault{
			Keys:  []kmsg.Key{kmsg.Produce},
			Topic: s.prefix + topic,
			Err:   kerr.TopicAuthorizationFailed,
			Count: -1,
		})
	}
	denial := k.Fault(denials...)
	// Kafka's -1 says that a record has no timestamp.
	undated := func(topic, value string) *kgo.Record { return s.addressed(topic, at(time.UnixMilli(-1), on(0, value))) }
	must(t, s.kafka().ProduceSync(t.Context(),
		undated("events", `{"topic":"t","data":1}`),
		undated("heartbeats", `{"member":"ann"}`),
		undated("tracking", `{"flow":"f","key":"k","stage":"start"}`),
		undated("tracking", `{"flow":"f","key":"k","stage":"end"}`),
		undated("tracking", `refused`),
	).FirstErr())
	s.call(http.StatusGatewayTimeout, "POST", "/v1/activities?wait=true&timeout=200ms", `{"id":"2","actor":"ann"}`)
	causes := []string{"stalled_partitioner", "stalled_events", "writes_presence", "dead_letters", "subscriptions"}
	for _, cause := range causes {
		s.awaitOutput(`"trouble":"` + cause)
	}
	s.expect("/v1/timelines/ann", "1")
	s.awaitOnline("ann")

	denial.Remove()
	s.sync()
	s.expect("/v1/timelines/ann", "2", "1")
	l.expect("t 1")
	equal(t, 0, s.awaitLatency("f", func(r flow.Report) bool { return r.Count == 1 }).Late)
	s.awaitMetric(0, "tideline_trouble")
	equal(t, 1, len(s.consume("deadletters")))

	t.Log("A record of a later format stops its partition until it is gone.")
	partition := keyed.Partition("bob", 12)
	s.produceAll("heartbeats.by-member", on(partition, "\x02"))
	s.awaitOutput("a later release of Tideline has written it")
	s.awaitMetric(1, "tideline_trouble")
	s.deleteRecords("heartbeats.by-member", partition)
	s.produce("heartbeats", on(0, `{"member":"bob"}`))
	s.awaitOnline("bob")
	s.awaitMetric(0, "tideline_trouble")
}
