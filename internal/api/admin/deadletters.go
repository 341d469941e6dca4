package admin

import (
	"context"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	// A page has defaultListed dead letters, unless the request asks for another number up to maxListed.
	defaultListed = 50
	maxListed     = 1000
	// shownBytes is how much of a key or a value a list shows.
	shownBytes = 2 << 10
	// maxOffset leaves room for the offset after it.
	maxOffset = math.MaxInt64 - 1
)

// requiredNumber reads a parameter that is a whole number from 0 to most.
func requiredNumber(values url.Values, name string, most int64) (int64, error) {
	n, err := strconv.ParseInt(values.Get(name), 10, 64)
	if err != nil || n < 0 || n > most {
		return 0, validate.Refuse(name, "want a whole number from 0 to %d", most)
	}
	return n, nil
}

// optionalNumber is [requiredNumber] with a default.
func optionalNumber(values url.Values, name string, most, ifAbsent int64) (int64, error) {
	if !values.Has(name) {
		return ifAbsent, nil
	}
	return requiredNumber(values, name, most)
}

func kafkaUnreachable(err error) error {
	return api.NewProblem(http.StatusServiceUnavailable, "Kafka did not answer: %v", err)
}

// deadLetterBounds returns the first offset of the dead letters' topic, which has one partition, and its end.
func (a *routes) deadLetterBounds(ctx context.Context) (start, end int64, _ error) {
	starts, ends, err := a.cluster.Bounds(ctx, a.cluster.Name(kafka.DeadLetters))
	if err != nil {
		return 0, 0, kafkaUnreachable(err)
	}
	return starts[0], ends[0], nil
}

// readDeadLetters visits those from one offset up to, but not including, another.
func (a *routes) readDeadLetters(ctx context.Context, from, to int64, visit func(*kgo.Record) error) error {
	return a.cluster.Read(ctx, a.cluster.Name(kafka.DeadLetters), kafka.Offsets{0: from}, kafka.Offsets{0: to}, visit)
}

func (a *routes) listDeadLetters(ctx context.Context, values url.Values) (any, error) {
	limit, err := optionalNumber(values, "limit", maxListed, defaultListed)
	if err != nil {
		return nil, err
	}
	before, err := optionalNumber(values, "before", math.MaxInt64, math.MaxInt64)
	if err != nil {
		return nil, err
	}
	start, end, err := a.deadLetterBounds(ctx)
	if err != nil {
		return nil, err
	}
	before = min(before, end)
	listed := []DeadLetter{}
	err = a.readDeadLetters(ctx, max(before-limit, start), before, func(record *kgo.Record) error {
		listed = append(listed, describeDeadLetter(record))
		return nil
	})
	if err != nil {
		return nil, kafkaUnreachable(err)
	}
	slices.Reverse(listed)
	return DeadLetters{Total: end - start, Items: listed}, nil
}

func describeDeadLetter(record *kgo.Record) DeadLetter {
	refused := kafka.ParseDeadLetter(record)
	return DeadLetter{
		Offset:       record.Offset,
		Time:         record.Timestamp.UTC(),
		Reason:       refused.Reason.Error(),
		Topic:        refused.Record.Topic,
		Partition:    refused.Record.Partition,
		OriginOffset: refused.Record.Offset,
		Key:          excerpt(record.Key),
		Value:        excerpt(record.Value),
	}
}

// excerpt returns the start of a key or a value, as valid UTF-8.
func excerpt(data []byte) string {
	start := data[:min(len(data), shownBytes)]
	return strings.ToValidUTF8(string(start), "\uFFFD")
}

// replayDeadLetters writes the dead letters from one offset to another back to their topics.
func (a *routes) replayDeadLetters(ctx context.Context, values url.Values) (any, error) {
	first, err := requiredNumber(values, "first", maxOffset)
	if err != nil {
		return nil, err
	}
	last, err := optionalNumber(values, "last", maxOffset, first)
	if err != nil {
		return nil, err
	}
	start, end, err := a.deadLetterBounds(ctx)
	if err != nil {
		return nil, err
	}
	producer, err := a.cluster.Producer("replay",
		kgo.ProducerLinger(0), kgo.ProducerBatchMaxBytes(kafka.MaxDeadLetterBytes))
	if err != nil {
		return nil, err
	}
	defer producer.Close()

	var outcome Replay
	inputs := membership.Inputs(a.roster.Nodes(), a.cluster)
	err = a.readDeadLetters(ctx, max(first, start), min(last+1, end), func(deadLetter *kgo.Record) error {
		record, ok := a.replayOf(deadLetter, inputs)
		if !ok {
			outcome.Skipped++
			return nil
		}
		if err := producer.ProduceSync(ctx, record).FirstErr(); err != nil {
			return err
		}
		outcome.Replayed++
		return nil
	})
	if err != nil {
		return nil, api.NewProblem(http.StatusServiceUnavailable,
			"the replay stopped after %d letters: %v", outcome.Replayed, err)
	}
	return outcome, nil
}

// replayOf returns the record that replays a dead letter, or false if it can't be replayed. The inputs are the
// patterns of the topics that the partitioners read.
func (a *routes) replayOf(deadLetter *kgo.Record, inputs []string) (*kgo.Record, bool) {
	record, ok := kafka.Replay(deadLetter, a.now())
	if !ok {
		return nil, false
	}
	if a.cluster.Owns(record.Topic) {
		return record, true
	}
	// Tideline never writes to a team's topic. The record takes a detour, which needs a partitioner with its mapping.
	isRead := slices.ContainsFunc(inputs, func(pattern string) bool { return kafka.Matches(pattern, record.Topic) })
	if !isRead {
		return nil, false
	}
	a.cluster.Divert(record)
	return record, true
}
