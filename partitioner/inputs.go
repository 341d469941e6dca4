package partitioner

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/mapping"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// patterns lists all the topics to read.
func (c *Config) patterns() (patterns []string) {
	for _, kind := range kafka.FeedInputs {
		patterns = append(patterns, c.Kafka.Name(kind))
	}
	for _, in := range c.Inputs {
		patterns = append(patterns, in.Topic)
	}
	for _, s := range c.Sources {
		patterns = append(patterns, s.Topic)
	}
	return patterns
}

// A reading says what a topic's records are: Tideline's own of one kind, or those of some sources.
type reading struct {
	kind    string
	sources []*mapping.Source
}

// readingOf is empty for Tideline's other topics, which a wide pattern would feed back in.
func (c *Config) readingOf(topic string) (r reading) {
	if c.Kafka.Owns(topic) {
		if kind := strings.TrimPrefix(topic, c.Kafka.Name("")); translators[kind] != nil {
			r.kind = kind
		}
		return r
	}
	for _, in := range c.Inputs {
		if kafka.Matches(in.Topic, topic) {
			return reading{kind: in.Kind}
		}
	}
	for _, s := range c.Sources {
		if kafka.Matches(s.Topic, topic) {
			r.sources = append(r.sources, s)
		}
	}
	return r
}

// translate emits a record's changes. If one source refuses it, the others still have their say.
func (c *Config) translate(ctx context.Context, as reading, r *kgo.Record, now time.Time, emit func(*change.Change)) (err error) {
	r = kafka.Original(r)
	// A version from the future would outrank every edit until then.
	if err := validate.CheckNotFuture("Kafka timestamp", r.Timestamp, now); err != nil {
		return err
	}
	a := arrival{
		Record:  r,
		version: change.VersionOf(r.Timestamp, r.Topic, r.Partition, r.Offset),
		digests: c.Roster.FormatLevel() >= format.Digests,
		now:     now,
		emit:    emit,
	}
	if as.kind != "" {
		a.tombstone = r.Value == nil
		switch {
		case a.tombstone:
			a.json, err = c.tombstoneKey(ctx, as.kind, r.Key)
		case bytes.HasPrefix(r.Value, []byte("{")):
			a.json = r.Value // Its parser knows the limit on its size, which for an activity is not the decoder's.
		default:
			a.json, err = c.Decoder.JSON(ctx, r.Value)
		}
		if err != nil {
			return err
		}
		return translators[as.kind](a)
	}
	decoded, err := mapping.Decode(ctx, c.Decoder, r)
	if err != nil {
		return err
	}
	for _, s := range as.sources {
		var refused error
		a.json, refused = s.Map(decoded)
		if a.json != nil {
			a.idSuffix = "-" + s.Name
			refused = translators[s.Into](a)
		}
		if refused != nil {
			err = cmp.Or(err, fmt.Errorf("the source %s: %w", s.Name, refused))
		}
	}
	return err
}

var exampleKeys = map[string]string{
	kafka.Activities: `{"actor":"member:1","id":"p1"}`,
	kafka.Follows:    `{"follower":"member:2","entity":"member:1"}`,
}

func (c *Config) tombstoneKey(ctx context.Context, kind string, key []byte) ([]byte, error) {
	if kind == kafka.Features {
		return nil, validate.Refuse("values", `a tombstone names no feature; remove one with {"values": {"likes": null}}`)
	}
	key, err := c.Decoder.JSON(ctx, key)
	if err == nil && (len(key) == 0 || key[0] != '{') {
		err = validate.Refuse("key", "a tombstone needs a key such as %s", exampleKeys[kind])
	}
	return key, err
}
