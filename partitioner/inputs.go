package partitioner

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// patterns lists all the topics to read.
func (c *Config) patterns() []string {
	var patterns []string
	for _, kind := range kinds.All() {
		patterns = append(patterns, c.Kafka.Name(kind.Topic()))
	}
	for _, input := range c.Inputs {
		patterns = append(patterns, input.Topic)
	}
	for _, source := range c.Sources {
		patterns = append(patterns, source.Topic)
	}
	return patterns
}

// A topicContent says what a topic's records are. At most one of its fields is set.
type topicContent struct {
	// kind is set if they are Tideline's own records.
	kind kinds.Kind
	// sources are set if they are a team's, and must be mapped.
	sources []*mapping.Source
}

func (t topicContent) isIgnored() bool { return t.kind == "" && t.sources == nil }

// contentOf ignores Tideline's topics that are no inputs. A wide pattern would feed those back in.
func (c *Config) contentOf(topic string) topicContent {
	if c.Kafka.Owns(topic) {
		kind, _ := kinds.Named(strings.TrimPrefix(topic, c.Kafka.Name("")))
		return topicContent{kind: kind}
	}
	for _, input := range c.Inputs {
		if kafka.Matches(input.Topic, topic) {
			return topicContent{kind: input.Kind}
		}
	}
	var sources []*mapping.Source
	for _, source := range c.Sources {
		if kafka.Matches(source.Topic, topic) {
			sources = append(sources, source)
		}
	}
	return topicContent{sources: sources}
}

// contentOfRecord is that of the record's topic, unless the record is a dead letter of a team's topic that is replayed
// by way of ours. Only a topic of Tideline's own records can carry one of those.
func (c *Config) contentOfRecord(r *kgo.Record, ofTopic topicContent) topicContent {
	if origin := kafka.ReplayedFrom(r); origin != "" && ofTopic.kind != "" {
		return c.contentOf(origin)
	}
	return ofTopic
}

// translate emits the changes of a Kafka record, or says why the record is refused.
func (c *Config) translate(
	ctx context.Context, r *kgo.Record, content topicContent, now time.Time, emit emitFunc,
) error {
	r = kafka.Original(r)
	// A version from the future would outrank every edit until then.
	if err := validate.CheckNotFuture("Kafka timestamp", r.Timestamp, now); err != nil {
		return err
	}
	t := translation{
		record:    r,
		version:   change.VersionOf(r.Timestamp, r.Topic, r.Partition, r.Offset),
		addDigest: c.Roster.FormatLevel() >= format.Digests,
		now:       now,
		emit:      emit,
	}
	if content.kind == "" {
		return c.translateMapped(ctx, &t, content.sources)
	}
	t.isTombstone = r.Value == nil
	data, err := c.ownRecordJSON(ctx, r, content.kind)
	if err != nil {
		return err
	}
	return t.translate(content.kind, data)
}

// ownRecordJSON returns one of Tideline's own records as JSON. For a tombstone that is its key.
func (c *Config) ownRecordJSON(ctx context.Context, r *kgo.Record, kind kinds.Kind) ([]byte, error) {
	switch {
	case r.Value == nil:
		return c.tombstoneKey(ctx, r, kind.Describe())
	case isJSONObject(r.Value):
		// Its parser knows the limit on its size, which for an activity is not the decoder's.
		return r.Value, nil
	default:
		return c.Decoder.JSON(ctx, r.Value)
	}
}

func (c *Config) tombstoneKey(ctx context.Context, r *kgo.Record, kind *kinds.Description) ([]byte, error) {
	if kind.TombstoneRefusal != nil {
		return nil, kind.TombstoneRefusal
	}
	key, err := c.Decoder.JSON(ctx, r.Key)
	if err != nil {
		return nil, err
	}
	if !isJSONObject(key) {
		return nil, validate.Refuse("key", "a tombstone needs a key such as %s", kind.TombstoneKey)
	}
	return key, nil
}

func isJSONObject(data []byte) bool { return bytes.HasPrefix(data, []byte("{")) }

// translateMapped returns the first source's refusal. If one source refuses a record, the others still emit theirs.
func (c *Config) translateMapped(ctx context.Context, t *translation, sources []*mapping.Source) error {
	decoded, err := mapping.Decode(ctx, c.Decoder, t.record)
	if err != nil {
		return err
	}
	var firstRefusal error
	for _, source := range sources {
		err := t.translateBySource(source, decoded)
		if err != nil && firstRefusal == nil {
			firstRefusal = fmt.Errorf("the source %s: %w", source.Name, err)
		}
	}
	return firstRefusal
}

func (t *translation) translateBySource(source *mapping.Source, decoded *mapping.Record) error {
	data, err := source.Map(decoded)
	if err != nil || data == nil {
		return err
	}
	t.idSuffix = "-" + source.Name
	return t.translate(source.Into, data)
}
