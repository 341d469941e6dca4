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
	maxListed = 1000
	// shownBytes is how much of a key or a value a list shows.
	shownBytes = 2 << 10
)

// number reads a parameter from 0 to most. One that is absent is required unless absent is given.
func number(values url.Values, name string, most int64, absent ...int64) (int64, error) {
	if !values.Has(name) && len(absent) > 0 {
		return absent[0], nil
	}
	n, err := strconv.ParseInt(values.Get(name), 10, 64)
	if err != nil || n < 0 || n > most {
		return 0, validate.Refuse(name, "want a whole number from 0 to %d", most)
	}
	return n, nil
}

func unreachable(err error) error {
	return api.NewProblem(http.StatusServiceUnavailable, "Kafka did not answer: %v", err)
}

func (a routes) listDeadLetters(ctx context.Context, values url.Values) (any, error) {
	limit, err := number(values, "limit", maxListed, 50)
	if err != nil {
		return nil, err
	}
	before, err := number(values, "before", math.MaxInt64, math.MaxInt64)
	if err != nil {
		return nil, err
	}
	topic := a.Kafka.Name(kafka.DeadLetters)
	starts, ends, err := a.Kafka.Bounds(ctx, topic)
	if err != nil {
		return nil, unreachable(err)
	}
	list := DeadLetters{Total: ends[0] - starts[0], Letters: []DeadLetter{}}
	before = min(before, ends[0])
	shown := func(b []byte) string { return strings.ToValidUTF8(string(b[:min(len(b), shownBytes)]), "\uFFFD") }
	err = a.Kafka.Read(ctx, topic, kafka.Offsets{0: max(before-limit, starts[0])}, kafka.Offsets{0: before}, func(r *kgo.Record) error {
		l := kafka.OpenLetter(r)
		list.Letters = append(list.Letters, DeadLetter{
			r.Offset, r.Timestamp.UTC(), l.Reason.Error(), l.Record.Topic, l.Record.Partition, l.Record.Offset, shown(r.Key), shown(r.Value),
		})
		return nil
	})
	slices.Reverse(list.Letters)
	if err != nil {
		return nil, unreachable(err)
	}
	return list, nil
}

// replayDeadLetters writes the letters from one offset to another back to their topics.
func (a routes) replayDeadLetters(ctx context.Context, values url.Values) (any, error) {
	first, err := number(values, "first", math.MaxInt64-1)
	if err != nil {
		return nil, err
	}
	last, err := number(values, "last", math.MaxInt64-1, first)
	if err != nil {
		return nil, err
	}
	topic := a.Kafka.Name(kafka.DeadLetters)
	starts, ends, err := a.Kafka.Bounds(ctx, topic)
	if err != nil {
		return nil, unreachable(err)
	}
	producer, err := a.Kafka.Producer("replay", kgo.ProducerLinger(0), kgo.ProducerBatchMaxBytes(kafka.MaxDeadLetterBytes))
	if err != nil {
		return nil, err
	}
	defer producer.Close()
	var outcome Replay
	inputs := membership.Inputs(a.Roster.Nodes(), a.Kafka)
	err = a.Kafka.Read(ctx, topic, kafka.Offsets{0: max(first, starts[0])}, kafka.Offsets{0: min(last+1, ends[0])}, func(r *kgo.Record) error {
		again, ok := kafka.Replay(r, a.Now())
		if ok && !a.Kafka.Owns(again.Topic) {
			ok = slices.ContainsFunc(inputs, func(pattern string) bool { return kafka.Matches(pattern, again.Topic) })
			a.Kafka.Divert(again)
		}
		if !ok {
			outcome.Skipped++
			return nil
		}
		err := producer.ProduceSync(ctx, again).FirstErr()
		if err == nil {
			outcome.Replayed++
		}
		return err
	})
	if err != nil {
		return nil, api.NewProblem(http.StatusServiceUnavailable, "the replay stopped after %d letters: %v", outcome.Replayed, err)
	}
	return outcome, nil
}
