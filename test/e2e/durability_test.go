package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/partitioner"
	"github.com/tideline-feed/tideline/schemas"
)

func (s *server) deleteIndex() {
	s.t.Helper()
	must(s.t, os.RemoveAll(filepath.Join(s.data, "index")))
}

// everything returns the activities of some entities.
func (s *server) everything(entities ...string) (items []client.Item) {
	s.t.Helper()
	for item, err := range s.Client().Feed(s.t.Context(), client.Query{Entities: entities, Limit: 200}) {
		must(s.t, err)
		items = append(items, item)
	}
	return items
}

func TestAcknowledgedRecordsSurviveSIGKILLExactlyOnce(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--blob-size=500")
	random := rand.New(rand.NewPCG(1, 2))
	actors := make([]string, 40)
	for i := range actors {
		actors[i] = fmt.Sprint("member:", i)
	}
	var acknowledged []string
	sent := 0
	for range 5 {
		// The kill comes after a random number of batches, and a random way into the next.
		left := 1 + random.IntN(12)
		delay := time.Duration(random.IntN(8000)) * time.Microsecond
		var killed atomic.Bool
		for ; ; left-- {
			if left == 0 {
				time.AfterFunc(delay, func() {
					killed.Store(true)
					s.Signal(os.Kill)
				})
			}
			batch := make([]schemas.Activity, 60)
			for i := range batch {
				sent++
				batch[i] = schemas.Activity{
					ID:    fmt.Sprint(sent),
					Actor: actors[sent%len(actors)],
					About: []string{"topic"},
					Time:  time.Unix(int64(sent*7919%1000), 0),
				}
			}
			ids, err := s.Client().PostActivities(t.Context(), batch...)
			if err != nil && killed.Load() {
				break
			}
			must(t, err)
			acknowledged = append(acknowledged, ids...)
		}
		s.Kill()
		s.start()
	}
	s.sync()

	before := s.everything(actors...)
	counts := make(map[string]int)
	for _, id := range ids(before) {
		counts[id]++
	}
	equal(t, len(before), len(counts))
	equal(t, nil, slices.DeleteFunc(acknowledged, func(id string) bool { return counts[id] == 1 }))
	equal(t, before, s.everything("topic"))

	s.stop()
	s.deleteIndex()
	s.start()
	equal(t, before, s.everything(actors...))
}

// compact has the broker compact the timelines topic until it no longer has a text, and leaves the server stopped.
func (s *server) compact(text string) {
	s.t.Helper()
	if err := s.checkTimelinesLack(text); err == nil {
		s.t.Fatalf("the topic never held %q", text)
	}
	s.stop()
	if sharedKafka == "" {
		broker := s.openEmbeddedBroker()
		defer broker.Close()
		s.Kafka = broker.Addr()
		must(s.t, broker.Compact())
		must(s.t, s.checkTimelinesLack(text))
		return
	}
	s.configureTopic("timelines", "max.compaction.lag.ms", "1")
	must(s.t, testbed.Eventually(func() error {
		// Kafka doesn't clean the segment that it writes to, and starts another only for a record.
		for _, name := range []string{"ann", "firm"} {
			s.produceAll("timelines", &kgo.Record{Partition: partitioner.Partition(name), Key: []byte("nudge")})
		}
		return s.checkTimelinesLack(text)
	}))
}

func (s *server) checkTimelinesLack(text string) error {
	for _, r := range s.consume("timelines") {
		if bytes.Contains(r.Value, []byte(text)) {
			return fmt.Errorf("%s/%d still holds %q at offset %d", r.Topic, r.Partition, text, r.Offset)
		}
	}
	return nil
}

func TestDeletedStaysDeletedThroughCompactionAndRebuild(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	create := func(id string) *kgo.Record {
		return on(1, fmt.Sprintf(`{"id":%q,"actor":"ann","about":["firm"],"text":"secret"}`, id))
	}
	remove := func(id string) *kgo.Record {
		return on(2, fmt.Sprintf(`{"id":%q,"actor":"ann","deleted":true}`, id))
	}
	s.follow("viewer", "ann", "firm")
	s.produce("activities", remove("delete-first"), create("redelivered"))
	s.produce("activities", create("delete-first"), remove("redelivered"))
	s.produce("activities", create("redelivered"), on(1, `{"id":"edited","actor":"ann","text":"kept"}`))
	s.produce("activities", at(time.Now().Add(-time.Hour), create("edited")))
	check := func() {
		t.Helper()
		s.expect("/v1/feeds/viewer", "edited")
		s.expect("/v1/timelines/firm")
		equal(t, `{"text":"kept"}`, string(s.page("/v1/feeds/viewer").Items[0].Attrs))
	}
	check()

	s.stop()
	s.deleteIndex()
	s.start()
	check()
	s.sync()
	equal(t, 0, s.metric("tideline_index_follow_ups_total")) // The log says that they are settled.

	s.compact("secret")
	s.deleteIndex()
	s.start()
	check()
	s.produce("activities", create("redelivered"))
	check()
}

func TestRetentionRemovesOldActivities(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.post("activities",
		`{"id":"old","actor":"ann","time":"2020-01-01T00:00:00Z","about":"firm","text":"stale"}`,
		`{"id":"new","actor":"ann"}`)
	s.expect("/v1/timelines/ann", "new", "old")
	s.stop()
	s.start("--retention=24h")
	s.expect("/v1/timelines/ann", "new")
	s.awaitAtLeast(2, "tideline_index_follow_ups_total") // Both copies have been retired.
	s.compact("stale")
	s.start()
	s.expect("/v1/timelines/ann", "new")
	s.expect("/v1/timelines/firm")
}

// startOnSeparateKafka returns a server whose Kafka stays up while the server is down.
func startOnSeparateKafka(t *testing.T) *server {
	if sharedKafka != "" {
		return startServer(t)
	}
	broker := startServer(t, "--roles=kafka")
	return startServer(t, "--kafka="+broker.Kafka)
}

func (s *server) deleteRecords(topic string, partition int32) {
	s.t.Helper()
	admin := s.admin()
	ends, err := admin.ListEndOffsets(s.t.Context(), s.prefix+topic)
	must(s.t, err)
	var offsets kadm.Offsets
	offsets.AddOffset(s.prefix+topic, partition, ends[s.prefix+topic][partition].Offset, -1)
	must(s.t, testbed.Eventually(func() error {
		deleted, err := admin.DeleteRecords(s.t.Context(), offsets)
		if err != nil {
			return err
		}
		return deleted.Error()
	}))
}

func TestAnIndexThatDoesNotMatchTheLogIsKeptUntilAnOperatorDecides(t *testing.T) {
	t.Parallel()
	s := startOnSeparateKafka(t)
	partition := partitioner.Partition("ann")
	s.post("activities", `{"id":"1","actor":"ann"}`)
	s.stop()

	t.Log("Records that were never read are gone, and both partitions now start above zero with nothing in them.")
	s.produceAll("timelines", &kgo.Record{Partition: partition, Key: []byte("unread")})
	s.produceAll("follows", on(4, "{}"))
	s.configureTopic("timelines", "cleanup.policy", "delete")
	s.deleteRecords("timelines", partition)
	s.deleteRecords("follows", 4)
	s.start()
	contains(t, s.Output(), "set cleanup.policy=compact")
	s.expectDivergence("the log now starts at")
	s.expect("/v1/timelines/ann", "1")
	s.mustAsk([]string{"discard"}, "lose for good")
	s.runAdmin("discard", "--yes")
	s.sync()
	s.post("activities", `{"id":"2","actor":"ann"}`)
	s.expect("/v1/timelines/ann", "2")
	s.stop()

	t.Log("The topic is created anew, first with the wrong number of partitions.")
	s.recreateTopic("timelines", 12)
	s.mustRefuse("has 12 partitions and must have 720")
	s.recreateTopic("timelines", 720)
	s.start()
	s.expectDivergence("it was made from another topic")
	s.call(http.StatusGatewayTimeout, "POST", "/v1/activities?wait=true&timeout=500ms", `{"id":"3","actor":"ann"}`)
	s.expect("/v1/timelines/ann", "2")
	for _, flags := range [][]string{nil, {"--node", s.Node}} {
		stdout, _, _ := command(t, "", append([]string{"export", t.TempDir(), "--url", s.URL}, flags...)...)
		contains(t, stdout, "Wrote 1 activities")
	}
	s.mustAsk([]string{"recover"}, "write to this Kafka")
	contains(t, s.runAdmin("recover", "--yes"), "has written 1 partitions")
	s.sync()
	s.expect("/v1/timelines/ann", "3", "2")
	equal(t, 0, s.metric("tideline_trouble", `cause="index_diverged"`))
}

func (s *server) recreateTopic(topic string, partitions int32) {
	ctx := s.t.Context()
	name := s.prefix + topic
	_, err := s.admin().DeleteTopic(ctx, name)
	must(s.t, err)
	must(s.t, testbed.Eventually(func() error {
		_, err := s.admin().CreateTopic(ctx, partitions, -1, nil, name)
		return err
	}))
	// The broker hears of both from the controller a little later.
	must(s.t, testbed.Eventually(func() error {
		topics, err := s.admin().ListTopics(ctx, name)
		if err != nil {
			return err
		}
		if n := len(topics[name].Partitions); n != int(partitions) {
			return fmt.Errorf("the topic has %d partitions", n)
		}
		return nil
	}))
}

func (s *server) expectDivergence(reason string) {
	s.t.Helper()
	status, _, _ := command(s.t, "", "status", "--url", s.URL)
	contains(s.t, status, reason, "halted in partition", "tideline admin recover --node "+s.Node)
	equal(s.t, 1, s.metric("tideline_trouble", `cause="index_diverged"`))
}

func TestInputThatKafkaDroppedUnreadIsReported(t *testing.T) {
	t.Parallel()
	s := startOnSeparateKafka(t)
	s.produce("activities", on(0, `{"id":"read","actor":"ann"}`))
	s.stop()
	s.produceAll("activities", on(0, "{}"), on(0, "{}"))
	s.deleteRecords("activities", 0)
	s.start()
	s.produce("activities", on(0, `{"id":"next","actor":"ann"}`))
	s.expect("/v1/timelines/ann", "next", "read")
	equal(t, 2, s.metric("tideline_consumer_lost_offsets_total"))
	contains(t, s.Output(), "records are gone from Kafka")
}
