package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// A Refusal is a record that can't be used, and the reason.
type Refusal struct {
	Record *kgo.Record
	Reason error
}

// The headers that a dead letter has besides those of the refused record.
const (
	headerReason    = "tideline.reason"
	headerTopic     = "tideline.topic"
	headerPartition = "tideline.partition"
	headerOffset    = "tideline.offset"
	headerTimestamp = "tideline.timestamp"
	headerTruncated = "tideline.truncated"
	// headerReplayOf is on a replayed record, and names the place where it first stood.
	headerReplayOf = "tideline.replay-of"
	// headerReplayedFrom names the topic of a record that is replayed by way of another.
	headerReplayedFrom = "tideline.replayed-from"
)

// truncatedBytes is how much is kept of a key or a value that the dead-letter topic has no room for.
const truncatedBytes = 4 << 10

// A DeadLetterWriter writes refused records to the dead-letter topic.
type DeadLetterWriter struct {
	cluster *Cluster
	client  *kgo.Client
}

// DeadLetterWriter returns a writer, which the caller closes.
func (c *Cluster) DeadLetterWriter(role string) (*DeadLetterWriter, error) {
	client, err := c.Producer(role+"-deadletters", kgo.DefaultProduceTopic(c.Name(DeadLetters)))
	return &DeadLetterWriter{c, client}, err
}

// Close releases the writer's connections.
func (w *DeadLetterWriter) Close() { w.client.Close() }

// Write returns once Kafka has a dead letter for each refusal. It fails only if the context ends.
func (w *DeadLetterWriter) Write(ctx context.Context, refusals []Refusal) error {
	letters := make([]*kgo.Record, len(refusals))
	for i, refusal := range refusals {
		letters[i] = refusal.letter()
	}
	failed := make(map[*kgo.Record]bool)
	for _, result := range w.client.ProduceSync(ctx, letters...) {
		failed[result.Record] = result.Err != nil
	}
	// One letter that is too large fails those around it, so try each alone.
	for i, refusal := range refusals {
		if !failed[letters[i]] {
			continue
		}
		err := w.cluster.Outlast(ctx, "dead_letters", "writing to "+w.cluster.Name(DeadLetters), func() error {
			err := w.client.ProduceSync(ctx, refusal.letter()).FirstErr()
			if errors.Is(err, kerr.MessageTooLarge) {
				err = w.client.ProduceSync(ctx, refusal.truncatedLetter()).FirstErr()
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("write a dead letter: %w", err)
		}
	}
	return nil
}

func (r Refusal) letter() *kgo.Record {
	return &kgo.Record{Key: r.Record.Key, Value: r.Record.Value, Headers: slices.Concat(r.Record.Headers, r.origin())}
}

func (r Refusal) truncatedLetter() *kgo.Record {
	cut := func(b []byte) []byte { return b[:min(len(b), truncatedBytes)] }
	return &kgo.Record{
		Key:     cut(r.Record.Key),
		Value:   cut(r.Record.Value),
		Headers: append(r.origin(), kgo.RecordHeader{Key: headerTruncated, Value: []byte("true")}),
	}
}

func (r Refusal) origin() []kgo.RecordHeader {
	return []kgo.RecordHeader{
		{Key: headerReason, Value: []byte(r.Reason.Error())},
		{Key: headerTopic, Value: []byte(r.Record.Topic)},
		{Key: headerPartition, Value: strconv.AppendInt(nil, int64(r.Record.Partition), 10)},
		{Key: headerOffset, Value: strconv.AppendInt(nil, r.Record.Offset, 10)},
		{Key: headerTimestamp, Value: r.Record.Timestamp.UTC().AppendFormat(nil, time.RFC3339Nano)},
	}
}

// OpenLetter returns the refusal that a dead letter was made of.
func OpenLetter(letter *kgo.Record) Refusal {
	r := &kgo.Record{Key: letter.Key, Value: letter.Value}
	reason := ""
	for _, h := range letter.Headers {
		n, _ := strconv.ParseInt(string(h.Value), 10, 64) // It is 0 in a letter that we didn't write.
		switch h.Key {
		case headerReason:
			reason = string(h.Value)
		case headerTopic:
			r.Topic = string(h.Value)
		case headerPartition:
			r.Partition = int32(n)
		case headerOffset:
			r.Offset = n
		case headerTimestamp:
			r.Timestamp, _ = time.Parse(time.RFC3339Nano, string(h.Value))
		default:
			r.Headers = append(r.Headers, h)
		}
	}
	return Refusal{r, errors.New(reason)}
}
