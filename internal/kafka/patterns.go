package kafka

import (
	"context"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A pattern is a topic's name in which * stands for any characters, as in *.tideline.activities.

var validPattern = regexp.MustCompile(`^[A-Za-z0-9._*-]{1,249}$`)

// CheckPattern refuses what no topic's name can match.
func CheckPattern(pattern string) error {
	if !validPattern.MatchString(pattern) {
		return fmt.Errorf("%.60q is neither a topic's name nor a pattern with *", pattern)
	}
	return nil
}

// Matches reports whether a topic fits a valid pattern.
func Matches(pattern, topic string) bool {
	ok, _ := path.Match(pattern, topic)
	return ok
}

// discoverEvery is how soon a new topic or partition is read.
const discoverEvery = 5 * time.Second

// consumeMatching returns the options that subscribe a consumer to some names or patterns.
func consumeMatching(patterns []string) []kgo.Opt {
	if !strings.Contains(strings.Join(patterns, ""), "*") {
		return []kgo.Opt{kgo.ConsumeTopics(patterns...), kgo.MetadataMaxAge(discoverEvery)}
	}
	expressions := make([]string, len(patterns))
	for i, pattern := range patterns {
		expressions[i] = "^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$"
	}
	return []kgo.Opt{kgo.ConsumeRegex(), kgo.ConsumeTopics(expressions...), kgo.MetadataMaxAge(discoverEvery)}
}

// Matching returns the topics that fit any of the patterns.
func (c *Cluster) Matching(ctx context.Context, patterns []string) ([]string, error) {
	if !slices.ContainsFunc(patterns, func(topic string) bool { return !c.Owns(topic) }) {
		return patterns, nil // These exist, and to list all topics is slow.
	}
	// kadm would answer from a cache, and miss a topic that has just been created.
	metadata, err := kmsg.NewPtrMetadataRequest().RequestWith(ctx, c.client)
	if err != nil {
		return nil, err
	}
	var topics []string
	for _, described := range metadata.Topics {
		if name := described.Topic; name != nil && matchesAny(patterns, *name) {
			topics = append(topics, *name)
		}
	}
	return topics, nil
}

func matchesAny(patterns []string, topic string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return Matches(pattern, topic) })
}

// Owns reports whether a topic is one that Tideline creates.
func (c *Cluster) Owns(topic string) bool {
	return slices.ContainsFunc(c.topics, func(spec Topic) bool { return c.Name(spec.Name) == topic })
}
