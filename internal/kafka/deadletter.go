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
)

// truncatedBytes is how much is kept of a key or a value that the dead-letter topic has no room for.
const truncatedBytes = 4 << 10

// A DeadLetterWriter writes refused records to the dead-letter topic. Any number of goroutines may use it.
type DeadLetterWriter struct {
	cluster *Cluster
	client  *kgo.Client
}

// DeadLetterWriter returns a writer, which the caller closes.
func (c *Cluster) DeadLetterWriter(role string) (*DeadLetterWriter, error) {
	client, err := c.Producer(role+"-deadletters", kgo.DefaultProduceTopic(c.Name(DeadLetters)))
	if err != nil {
		return nil, err
	}
	return &DeadLetterWriter{cluster: c, client: client}, nil
}

// Close releases the writer's connections.
func (w *DeadLetterWriter) Close() { w.client.Close() }

// Write returns once Kafka has a dead letter for each refusal. It fails only if the context ends.
func (w *DeadLetterWriter) Write(ctx context.Context, refusals []Refusal) error {
	deadLetters := make([]*kgo.Record, len(refusals))
	for i, refusal := range refusals {
		deadLetters[i] = refusal.deadLetter()
	}
	failed := make(map[*kgo.Record]bool)
	for _, result := range w.client.ProduceSync(ctx, deadLetters...) {
		failed[result.Record] = result.Err != nil
	}
	// One dead letter that is too large fails those around it, so each that has failed is tried alone.
	doing := "writing to " + w.cluster.Name(DeadLetters)
	for i, refusal := range refusals {
		if !failed[deadLetters[i]] {
			continue
		}
		err := w.cluster.RetryReportingStalls(ctx, "dead_letters", doing, func() error {
			return w.writeAlone(ctx, refusal)
		})
		if err != nil {
			return fmt.Errorf("write a dead letter: %w", err)
		}
	}
	return nil
}

// writeAlone writes one dead letter, or as much of it as the topic has room for.
func (w *DeadLetterWriter) writeAlone(ctx context.Context, refusal Refusal) error {
	err := w.client.ProduceSync(ctx, refusal.deadLetter()).FirstErr()
	if errors.Is(err, kerr.MessageTooLarge) {
		return w.client.ProduceSync(ctx, refusal.truncatedDeadLetter()).FirstErr()
	}
	return err
}

func (r Refusal) deadLetter() *kgo.Record {
	headers := slices.Concat(r.Record.Headers, r.headers())
	return &kgo.Record{Key: r.Record.Key, Value: r.Record.Value, Headers: headers}
}

// truncatedDeadLetter leaves out the record's own headers too, since they may be what is too large.
func (r Refusal) truncatedDeadLetter() *kgo.Record {
	cut := func(b []byte) []byte { return b[:min(len(b), truncatedBytes)] }
	return &kgo.Record{
		Key:     cut(r.Record.Key),
		Value:   cut(r.Record.Value),
		Headers: append(r.headers(), kgo.RecordHeader{Key: headerTruncated, Value: []byte("true")}),
	}
}

// headers say why the record was refused, and where it stood.
func (r Refusal) headers() []kgo.RecordHeader {
	return []kgo.RecordHeader{
		{Key: headerReason, Value: []byte(r.Reason.Error())},
		{Key: headerTopic, Value: []byte(r.Record.Topic)},
		{Key: headerPartition, Value: strconv.AppendInt(nil, int64(r.Record.Partition), 10)},
		{Key: headerOffset, Value: strconv.AppendInt(nil, r.Record.Offset, 10)},
		{Key: headerTimestamp, Value: r.Record.Timestamp.UTC().AppendFormat(nil, time.RFC3339Nano)},
	}
}

// ParseDeadLetter returns the refusal that a dead letter was made of.
// Anyone can write to the topic, so a header that is missing or malformed just leaves its field zero.
func ParseDeadLetter(deadLetter *kgo.Record) Refusal {
	r := &kgo.Record{Key: deadLetter.Key, Value: deadLetter.Value}
	reason := ""
	for _, h := range deadLetter.Headers {
		number, _ := strconv.ParseInt(string(h.Value), 10, 64)
		switch h.Key {
		case headerReason:
			reason = string(h.Value)
		case headerTopic:
			r.Topic = string(h.Value)
		case headerPartition:
			r.Partition = int32(number)
		case headerOffset:
			r.Offset = number
		case headerTimestamp:
			r.Timestamp, _ = time.Parse(time.RFC3339Nano, string(h.Value))
		default:
			r.Headers = append(r.Headers, h)
		}
	}
	return Refusal{Record: r, Reason: errors.New(reason)}
}
