package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/linkedin/goavro/v2"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// kafka returns a client that writes to the partition that a record names.
func (s *server) kafka(options ...kgo.Opt) *kgo.Client {
	s.t.Helper()
	options = append(options,
		kgo.SeedBrokers(strings.Split(s.Kafka, ",")...),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerBatchMaxBytes(1<<20),
		kgo.MetadataMinAge(100*time.Millisecond))
	c, err := kgo.NewClient(options...)
	must(s.t, err)
	s.t.Cleanup(c.Close)
	return c
}

func (s *server) admin() *kadm.Client { return kadm.NewClient(s.kafka()) }

// createTopic returns once the broker knows of a team's own topic, which it hears from the controller a little later.
func (s *server) createTopic(topic string) {
	s.t.Helper()
	admin := s.admin()
	_, err := admin.CreateTopic(s.t.Context(), 2, -1, nil, s.prefix+topic)
	must(s.t, err)
	must(s.t, testbed.Eventually(func() error {
		ends, err := admin.ListEndOffsets(s.t.Context(), s.prefix+topic)
		return errors.Join(err, ends.Error())
	}))
}

// configureTopic returns once the broker has the setting. Kafka answers when only its controller has, and a broker
// that is deleting the topics of another test can take seconds to follow.
func (s *server) configureTopic(topic, name, value string) {
	s.t.Helper()
	admin := s.admin()
	configs := []kadm.AlterConfig{{Name: name, Value: &value}}
	altered, err := admin.AlterTopicConfigs(s.t.Context(), configs, s.prefix+topic)
	must(s.t, err)
	must(s.t, altered[0].Err)
	must(s.t, testbed.Eventually(func() error {
		described, err := admin.DescribeTopicConfigs(s.t.Context(), s.prefix+topic)
		if err != nil {
			return err
		}
		isSet := func(config kadm.Config) bool { return config.Key == name && config.MaybeValue() == value }
		if !slices.ContainsFunc(described[0].Configs, isSet) {
			return fmt.Errorf("the broker does not have %s=%s yet", name, value)
		}
		return nil
	}))
}

func (s *server) deleteTopics() {
	c, err := kgo.NewClient(kgo.SeedBrokers(sharedKafka))
	must(s.t, err)
	defer c.Close()
	topics, err := kadm.NewClient(c).ListTopics(context.Background())
	must(s.t, err)
	for _, name := range topics.Names() {
		if strings.HasPrefix(name, s.prefix) {
			_, err := kadm.NewClient(c).DeleteTopic(context.Background(), name)
			must(s.t, err)
		}
	}
}

// produce writes records one at a time, and waits until they are readable.
func (s *server) produce(topic string, records ...*kgo.Record) {
	s.t.Helper()
	c := s.kafka()
	for _, r := range records {
		r.Topic = s.prefix + topic
		must(s.t, c.ProduceSync(s.t.Context(), r).FirstErr())
	}
	s.sync()
}

// produceAll writes records together, and waits only until Kafka has them.
func (s *server) produceAll(topic string, records ...*kgo.Record) {
	s.t.Helper()
	c := s.kafka(kgo.DefaultProduceTopic(s.prefix + topic))
	defer c.Close()
	must(s.t, c.ProduceSync(s.t.Context(), records...).FirstErr())
}

// consume returns all that a topic holds.
func (s *server) consume(topic string) (records []*kgo.Record) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), testbed.Timeout)
	defer cancel()
	ends, err := s.admin().ListEndOffsets(ctx, s.prefix+topic)
	must(s.t, err)
	pending := make(map[int32]int64)
	ends.Each(func(end kadm.ListedOffset) {
		if end.Offset > 0 {
			pending[end.Partition] = end.Offset
		}
	})
	c := s.kafka(kgo.ConsumeTopics(s.prefix+topic), kgo.FetchMaxWait(100*time.Millisecond))
	defer c.Close()
	for len(pending) > 0 {
		fetches := c.PollFetches(ctx)
		must(s.t, fetches.Err())
		for r := range fetches.RecordsAll() {
			records = append(records, r)
			if r.Offset+1 >= pending[r.Partition] {
				delete(pending, r.Partition)
			}
		}
	}
	return records
}

// on returns a record for a chosen partition.
func on(partition int32, value string) *kgo.Record {
	return &kgo.Record{Partition: partition, Value: []byte(value)}
}

// at gives a record a timestamp.
func at(timestamp time.Time, r *kgo.Record) *kgo.Record {
	r.Timestamp = timestamp
	return r
}

func avroRecord(t *testing.T, schema string, native map[string]any) *kgo.Record {
	t.Helper()
	text, err := os.ReadFile("../../schemas/" + schema)
	must(t, err)
	codec, err := goavro.NewCodec(string(text))
	must(t, err)
	value, err := codec.SingleFromNative(nil, native)
	must(t, err)
	return &kgo.Record{Value: value}
}

func TestJSONAndAvroFromAnyPartition(t *testing.T) {
	s := shared(t)
	s.produce("follows",
		on(3, `{"follower":"k:viewer","entity":"k:ann"}`),
		avroRecord(t, "follow.avsc", map[string]any{"follower": "k:viewer", "entity": "k:bob"}))
	s.produce("activities",
		at(time.UnixMilli(1_700_000_000_123), on(5, `{"actor":"k:ann"}`)),
		avroRecord(t, "activity.avsc", map[string]any{
			"actor": "k:bob",
			"id":    goavro.Union("string", "avro"),
			"time":  goavro.Union("long.timestamp-millis", time.UnixMilli(-1500)),
			"attrs": map[string]any{"text": goavro.Union("string", "Hi"), "n": goavro.Union("long", 7), "none": nil},
		}))
	items := s.items("/v1/feeds/k:viewer")
	if len(items) != 2 {
		t.Fatalf("got %v", items)
	}
	equal(t, time.UnixMilli(1_700_000_000_123), items[0].Time)
	contains(t, items[0].ID, "1700000000123-5-")
	equal(t, time.UnixMilli(-1500), items[1].Time)
	equal(t, `{"n":7,"none":null,"text":"Hi"}`, string(items[1].Attrs))
}

func TestTombstonesDelete(t *testing.T) {
	s := shared(t)
	s.follow("l:viewer", "l:ann", "l:bob")
	s.post("activities",
		`{"id":"1","actor":"l:ann","about":"l:firm"}`, `{"id":"2","actor":"l:ann"}`, `{"id":"3","actor":"l:bob"}`)
	s.produce("activities", &kgo.Record{Key: []byte(`{"actor":"l:ann","id":"1"}`)})
	s.produce("follows", &kgo.Record{Key: []byte(`{"follower":"l:viewer","entity":"l:bob"}`)})
	s.expect("/v1/feeds/l:viewer", "2")
	s.expect("/v1/timelines/l:firm")
}

func TestAnOlderVersionAfterANewerChangesNothing(t *testing.T) {
	s := shared(t)
	earlier := time.Now().Add(-time.Hour)
	later := time.Now().Add(-time.Minute)
	s.produce("follows", at(later, on(0, `{"follower":"m:viewer","entity":"m:ann","deleted":true}`)))
	s.produce("follows", at(earlier, on(1, `{"follower":"m:viewer","entity":"m:ann"}`)))
	s.produce("activities", at(later, on(0, `{"id":"1","actor":"m:ann","object":"newer"}`)))
	s.produce("activities", at(earlier, on(1, `{"id":"1","actor":"m:ann","object":"older","about":"m:firm"}`)))
	s.expect("/v1/feeds/m:viewer")
	s.expect("/v1/timelines/m:firm")
	equal(t, "newer", s.page("/v1/timelines/m:ann").Items[0].Object)
}

func TestBadRecordsBecomeDeadLetters(t *testing.T) {
	s := shared(t)
	known := avroRecord(t, "activity.avsc", map[string]any{"actor": "n:ann"}).Value
	bad := map[string]*kgo.Record{
		"invalid JSON":            on(7, `not json`),
		"actor: is required":      on(7, `{"id":"1"}`),
		"time: 2200-01-01":        on(7, `{"actor":"n:ann","time":"2200-01-01T00:00:00Z"}`),
		"Kafka timestamp":         at(time.Now().Add(30*time.Minute), on(7, `{"actor":"n:ann","time":1}`)),
		"the limit is 262144":     on(7, strings.Repeat("y", 1_048_000)),
		"a tombstone needs a key": {Partition: 7, Key: []byte("p1")},
		"has the fingerprint":     on(7, "\xc3\x0112345678"),
		"malformed Avro":          on(7, string(known[:len(known)-2])),
	}
	var records []*kgo.Record
	for _, r := range bad {
		r.Headers = []kgo.RecordHeader{{Key: "trace", Value: []byte("n")}}
		records = append(records, r)
	}
	s.produce("activities", append(records, on(7, `{"id":"good","actor":"n:ann"}`))...)
	s.expect("/v1/timelines/n:ann", "good")

	deadLetters := s.consume("deadletters")
	for reason, r := range bad {
		found := 0
		for _, deadLetter := range deadLetters {
			headers := headersOf(deadLetter)
			origin := []string{headers["tideline.topic"], headers["tideline.partition"], headers["tideline.offset"]}
			if !slices.Equal(origin, []string{r.Topic, "7", fmt.Sprint(r.Offset)}) {
				continue
			}
			found++
			contains(t, headers["tideline.reason"], reason)
			equal(t, "n", headers["trace"])
			equal(t, string(r.Key), string(deadLetter.Key))
			equal(t, string(r.Value), string(deadLetter.Value))
		}
		equal(t, 1, found)
	}
}

func headersOf(r *kgo.Record) map[string]string {
	headers := make(map[string]string)
	for _, header := range r.Headers {
		headers[header.Key] = string(header.Value)
	}
	return headers
}

func TestAbortedRecordsNeverShowAndMarkersStallNothing(t *testing.T) {
	s := shared(t)
	c := s.kafka(kgo.TransactionalID("o"), kgo.DefaultProduceTopic(s.prefix+"activities"))
	for _, end := range []kgo.TransactionEndTry{kgo.TryAbort, kgo.TryCommit, kgo.TryAbort} {
		must(t, c.BeginTransaction())
		record := on(9, fmt.Sprintf(`{"id":"committed-%v","actor":"o:ann"}`, end))
		must(t, c.ProduceSync(t.Context(), record).FirstErr())
		must(t, c.EndTransaction(t.Context(), end))
		s.sync()
	}
	s.expect("/v1/timelines/o:ann", "committed-true")
	s.await("the lag to end", func() bool {
		return s.metric("tideline_consumer_lag")+s.metric("tideline_index_lag") == 0
	})
}

func TestAStrayRecordInTheTimelinesTopicStopsNothing(t *testing.T) {
	s := shared(t)
	s.produce("timelines", &kgo.Record{Partition: 1, Key: []byte("k"), Value: []byte(`{"actor":"p:ann"}`)})
	equal(t, 1, s.metric("tideline_index_stray_records_total"))
	s.expect("/v1/timelines/p:ann")
}
