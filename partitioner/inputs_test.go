package partitioner

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// A translation runs records through a partitioner's config, and dead letters through Kafka.
type translation struct {
	t *testing.T
	Config
}

func newTranslation(t *testing.T, level int) *translation {
	tr := &translation{t: t}
	log := slog.New(slog.DiscardHandler)
	broker, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, kafka.Nodes, kafka.DeadLetters))
	tr.must(err)
	t.Cleanup(broker.Close)
	tr.Kafka, err = kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: log})
	tr.must(err)
	t.Cleanup(tr.Kafka.Close)
	tr.Roster, err = membership.Join(t.Context(), tr.Kafka, membership.Node{Name: "n"}, log)
	tr.must(err)
	t.Cleanup(tr.Roster.Close)
	tr.Roster.RaiseFormatLevel(level)
	tr.Decoder = new(schemaregistry.Decoder)
	return tr
}

func (tr *translation) must(err error) {
	tr.t.Helper()
	if err != nil {
		tr.t.Fatal(err)
	}
}

func (tr *translation) useSources(yaml string) {
	tr.Sources = nil
	tr.must(tr.Sources.Set(yaml))
}

func (tr *translation) try(r *kgo.Record) (changes []change.Change, _ error) {
	topic := r.Topic
	if from := kafka.ReplayedFrom(r); from != "" {
		topic = from
	}
	emit := func(c *change.Change) { changes = append(changes, *c) }
	err := tr.translate(tr.t.Context(), tr.readingOf(topic), r, time.Now().Add(time.Hour), emit)
	return changes, err
}

func (tr *translation) changes(r *kgo.Record) []change.Change {
	tr.t.Helper()
	changes, err := tr.try(r)
	tr.must(err)
	return changes
}

// replay refuses a record, and returns it as a topic with LogAppendTime would hold it if it is replayed half an hour on.
func (tr *translation) replay(r *kgo.Record) *kgo.Record {
	ctx := tr.t.Context()
	writer, err := tr.Kafka.DeadLetterWriter("test")
	tr.must(err)
	defer writer.Close()
	tr.must(writer.Write(ctx, []kafka.Refusal{{Record: r, Reason: errors.New("refused")}}))
	ends, err := tr.Kafka.Ends(ctx, kafka.DeadLetters)
	tr.must(err)

	var again *kgo.Record
	later := time.Now().Add(30 * time.Minute)
	tr.must(tr.Kafka.Read(ctx, kafka.DeadLetters, kafka.Offsets{0: ends[0] - 1}, ends, func(letter *kgo.Record) error {
		again, _ = kafka.Replay(letter, later)
		return nil
	}))
	if !tr.Kafka.Owns(again.Topic) {
		tr.Kafka.Divert(again)
	}
	again.Timestamp = later
	again.Partition = 9
	again.Offset = 1000 + ends[0]
	return again
}

func recordOn(topic string, timestamp time.Time, value string) *kgo.Record {
	return &kgo.Record{Topic: topic, Partition: 3, Offset: 7, Timestamp: timestamp, Value: []byte(value)}
}

var anHourAgo = time.Now().Add(-time.Hour).Truncate(time.Millisecond)

func TestOneVersionNeverHasTwoContents(t *testing.T) {
	r := recordOn("posts", anHourAgo, `{"user": "ann", "id": 1, "firm": "firm", "likes": 3, "shares": 4}`)
	for name, sources := range map[string]string{
		"an activity gains about": `[
			{name: a, topic: posts, into: activities, fields: {actor: user, id: id}},
			{name: b, topic: posts, into: activities, fields: {actor: user, id: id, about: "[record.user]"}}]`,
		"two sources set features": `[
			{name: a, topic: posts, into: features, fields: {entity: user, id: id, values.likes: likes}},
			{name: b, topic: posts, into: features, fields: {entity: user, id: id, values.shares: shares}}]`,
		"a follow becomes an unfollow": `[
			{name: a, topic: posts, into: follows, fields: {follower: user, entity: firm}},
			{name: b, topic: posts, into: follows, fields: {follower: user, entity: firm, deleted: "true"}}]`,
	} {
		t.Run(name, func(t *testing.T) {
			tr := newTranslation(t, format.Digests)
			tr.useSources(strings.ReplaceAll(sources, "\t", " "))
			first := tr.changes(r)
			again := tr.changes(r)
			if first[0].Version == first[1].Version || string(first[0].AppendKey(nil)) == string(first[1].AppendKey(nil)) {
				t.Errorf("two contents share the version %v, or a key", first[0].Version)
			}
			if first[0] != again[0] || first[1] != again[1] {
				t.Errorf("read again, %v became %v", first, again)
			}
		})
	}
}

func TestNoVersionHasADigestAtTheFirstLevel(t *testing.T) {
	tr := newTranslation(t, format.First)
	for topic, value := range map[string]string{
		kafka.Activities: `{"actor": "ann"}`,
		kafka.Follows:    `{"follower": "bob", "entity": "ann", "deleted": true}`,
		kafka.Features:   `{"entity": "ann", "values": {"likes": 1}}`,
	} {
		if c := tr.changes(recordOn(topic, anHourAgo, value))[0]; c.Version.Digest != 0 {
			t.Errorf("a record of %s has the version %v", topic, c.Version)
		}
	}
}

func TestAReplayCountsAsTheRecordFirstWould(t *testing.T) {
	tr := newTranslation(t, format.Digests)
	tr.useSources(`[{topic: posts, into: activities, fields: {actor: actor, attrs.from: kafka.topic}}]`)
	for _, topic := range []string{kafka.Activities, "posts"} {
		r := recordOn(topic, anHourAgo, `{"actor": "ann", "visibility": "public"}`)
		want := tr.changes(r)[0]
		once := tr.replay(r)
		for _, replayed := range []*kgo.Record{once, tr.replay(once)} {
			if got := tr.changes(replayed)[0]; got != want {
				t.Errorf("the replay from %s gives %+v, want %+v", topic, got, want)
			}
		}
	}
}

func TestARecordWithNoUsableTimestampIsRefusedAndReplayedFromThen(t *testing.T) {
	tr := newTranslation(t, format.Digests)
	for _, timestamp := range []time.Time{time.UnixMilli(-1), time.UnixMilli(0), time.Now().Add(24 * time.Hour)} {
		for topic, value := range map[string]string{
			kafka.Activities: `{"actor": "ann"}`,
			kafka.Follows:    `{"follower": "bob", "entity": "ann", "deleted": true}`,
			kafka.Features:   `{"entity": "ann", "values": {"likes": 1}}`,
		} {
			r := recordOn(topic, timestamp, value)
			changes, err := tr.try(r)
			if err == nil || !strings.Contains(err.Error(), "Kafka timestamp") || len(changes) > 0 {
				t.Errorf("a record of %s at %v gives %v, %v", topic, timestamp, changes, err)
			}
			before := time.Now().UnixMilli()
			replayed := tr.replay(r)
			after := time.Now().UnixMilli()
			if got := tr.changes(replayed)[0].Version.Time; got < before || got > after {
				t.Errorf("its replay counts from %d, and it was refused between %d and %d", got, before, after)
			}
		}
	}
	deletion := recordOn(kafka.Activities, time.UnixMilli(-1), `{"actor": "ann", "id": "1", "deleted": true}`)
	if got := tr.changes(deletion); len(got) != 1 || got[0].Kind != change.Deleted {
		t.Errorf("a delete with no timestamp gives %v", got)
	}
}
