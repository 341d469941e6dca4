package partitioner

import (
	"bytes"
	"errors"
	"log/slog"
	"slices"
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
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/mapping"
)

// A translator runs records through a partitioner's config, and dead letters through Kafka.
type translator struct {
	t      *testing.T
	config Config
}

func newTranslator(t *testing.T, level int) *translator {
	tr := &translator{t: t}
	log := slog.New(slog.DiscardHandler)
	broker, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, kafka.Nodes, kafka.DeadLetters))
	tr.must(err)
	t.Cleanup(broker.Close)
	tr.config.Kafka, err = kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: log})
	tr.must(err)
	t.Cleanup(tr.config.Kafka.Close)
	tr.config.Roster, err = membership.Join(t.Context(), tr.config.Kafka, membership.Node{Name: "n"}, log)
	tr.must(err)
	t.Cleanup(tr.config.Roster.Close)
	tr.config.Roster.RaiseFormatLevel(level)
	tr.config.Decoder = new(schemaregistry.Decoder)
	return tr
}

func (tr *translator) must(err error) {
	tr.t.Helper()
	if err != nil {
		tr.t.Fatal(err)
	}
}

func (tr *translator) useSources(yaml string) {
	tr.config.Sources = nil
	tr.must(tr.config.Sources.Set(yaml))
}

func (tr *translator) try(r *kgo.Record) (changes []change.Change, _ error) {
	content := tr.config.contentOfRecord(r, tr.config.contentOf(r.Topic))
	emit := func(c *change.Change) { changes = append(changes, *c) }
	err := tr.config.translate(tr.t.Context(), r, content, time.Now().Add(time.Hour), emit)
	return changes, err
}

func (tr *translator) changes(r *kgo.Record) []change.Change {
	tr.t.Helper()
	changes, err := tr.try(r)
	tr.must(err)
	return changes
}

// replay makes a dead letter of a record, and replays that half an hour later.
// It returns the replay as a topic with LogAppendTime would hold it.
func (tr *translator) replay(r *kgo.Record) *kgo.Record {
	ctx := tr.t.Context()
	writer, err := tr.config.Kafka.DeadLetterWriter("test")
	tr.must(err)
	defer writer.Close()
	tr.must(writer.Write(ctx, []kafka.Refusal{{Record: r, Reason: errors.New("refused")}}))
	ends, err := tr.config.Kafka.Ends(ctx, kafka.DeadLetters)
	tr.must(err)

	var again *kgo.Record
	later := time.Now().Add(30 * time.Minute)
	last := kafka.Offsets{0: ends[0] - 1}
	tr.must(tr.config.Kafka.Read(ctx, kafka.DeadLetters, last, ends, func(deadLetter *kgo.Record) error {
		again, _ = kafka.Replay(deadLetter, later)
		return nil
	}))
	if !tr.config.Kafka.Owns(again.Topic) {
		tr.config.Kafka.Divert(again)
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

func TestEveryKindIsReadFromItsTopicAndFromAnInput(t *testing.T) {
	tr := newTranslator(t, format.Digests)
	for _, kind := range kinds.All() {
		tr.config.Inputs = []mapping.Input{{Kind: kind, Topic: "*.copy"}}
		if !slices.Contains(tr.config.patterns(), kind.Topic()) {
			t.Errorf("the topic %s is not read", kind.Topic())
		}
		for _, topic := range []string{kind.Topic(), "elsewhere.copy"} {
			if got := tr.changes(recordOn(topic, anHourAgo, kind.Describe().Example)); len(got) == 0 {
				t.Errorf("a record of %s on %s makes no change", kind, topic)
			}
		}
	}
}

func TestAWidePatternDoesNotFeedOurOwnTopicsBackIn(t *testing.T) {
	tr := newTranslator(t, format.Digests)
	tr.config.Inputs = []mapping.Input{{Kind: kinds.Activities, Topic: "*"}}
	for _, topic := range []string{kafka.Timelines, kafka.DeadLetters} {
		if content := tr.config.contentOf(topic); !content.isIgnored() {
			t.Errorf("%s is read as %+v", topic, content)
		}
	}
}

func TestATombstoneDeletesWhatItsKeyNamesOrSaysWhatToSend(t *testing.T) {
	tr := newTranslator(t, format.Digests)
	for _, kind := range kinds.All() {
		d := kind.Describe()
		tombstone := &kgo.Record{Topic: kind.Topic(), Timestamp: anHourAgo, Key: []byte("ann")}
		_, err := tr.try(tombstone)
		if d.TombstoneRefusal != nil {
			if !errors.Is(err, d.TombstoneRefusal) {
				t.Errorf("a tombstone of %s gives %v", kind, err)
			}
			continue
		}
		if err == nil || !strings.Contains(err.Error(), d.TombstoneKey) {
			t.Errorf("a tombstone of %s with a bare key gives %v", kind, err)
		}
		tombstone.Key = []byte(d.TombstoneKey)
		deletion := recordOn(kind.Topic(), anHourAgo, strings.Replace(d.TombstoneKey, "{", `{"deleted":true,`, 1))
		tombstone.Partition = deletion.Partition
		tombstone.Offset = deletion.Offset
		want := tr.changes(deletion)
		if got := tr.changes(tombstone); !slices.Equal(got, want) {
			t.Errorf("a tombstone of %s gives %+v, want %+v", kind, got, want)
		}
	}
}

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
			tr := newTranslator(t, format.Digests)
			tr.useSources(strings.ReplaceAll(sources, "\t", " "))
			first := tr.changes(r)
			again := tr.changes(r)
			sameKey := bytes.Equal(first[0].AppendKey(nil), first[1].AppendKey(nil))
			if first[0].Version == first[1].Version || sameKey {
				t.Errorf("two contents share the version %v, or a key", first[0].Version)
			}
			if first[0] != again[0] || first[1] != again[1] {
				t.Errorf("read again, %v became %v", first, again)
			}
		})
	}
}

func TestNoVersionHasADigestAtTheFirstLevel(t *testing.T) {
	tr := newTranslator(t, format.First)
	for _, kind := range kinds.All() {
		topic := kind.Topic()
		value := kind.Describe().Example
		if c := tr.changes(recordOn(topic, anHourAgo, value))[0]; c.Version.Digest != 0 {
			t.Errorf("a record of %s has the version %v", topic, c.Version)
		}
	}
}

func TestAReplayCountsAsTheRecordFirstWould(t *testing.T) {
	tr := newTranslator(t, format.Digests)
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
	tr := newTranslator(t, format.Digests)
	for _, timestamp := range []time.Time{time.UnixMilli(-1), time.UnixMilli(0), time.Now().Add(24 * time.Hour)} {
		records := []*kgo.Record{
			recordOn(kafka.Activities, timestamp, `{"actor": "ann"}`),
			recordOn(kafka.Follows, timestamp, `{"follower": "bob", "entity": "ann", "deleted": true}`),
		}
		for _, kind := range kinds.All() {
			records = append(records, recordOn(kind.Topic(), timestamp, kind.Describe().Example))
		}
		for _, r := range records {
			changes, err := tr.try(r)
			if err == nil || !strings.Contains(err.Error(), "Kafka timestamp") || len(changes) > 0 {
				t.Errorf("a record of %s at %v gives %v, %v", r.Topic, timestamp, changes, err)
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
