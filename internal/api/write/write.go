// Package write is the HTTP way into the input topics, those of the feeds and those of the pipelines.
//
// It is a producer like any other: it validates early, so that a client hears of a fault at once, and then writes the
// JSON that a client could have written. It answers with success only once Kafka has the records.
//
// An invalid record costs only itself, and the rest of its request is written. A request that is refused as a whole
// writes nothing. That is one whose body can't be split into records, or one with a record that its viewer may not
// write.
package write

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Config is what the routes need.
type Config struct {
	Kafka  *kafka.Cluster
	Roster *membership.Roster
	// Await returns once the index nodes have applied the timelines topic up to
	// the given offsets, and Kafka has the records that those changes call for.
	Await func(context.Context, kafka.Offsets) error
	Now   func() time.Time
}

// produceTimeout is how long Kafka may be away before a client is told.
const produceTimeout = 15 * time.Second

// A Writer serves the routes that write. All requests of a node share one, and need no lock for it.
type Writer struct {
	config   Config
	producer *kgo.Client
	// lastArrival is the last time that nextArrival has returned, in Unix microseconds.
	lastArrival atomic.Int64
}

// New returns a writer, which the caller closes.
func New(config Config) (*Writer, error) {
	producer, err := config.Kafka.Producer("http", kgo.ProducerLinger(0))
	if err != nil {
		return nil, err
	}
	return &Writer{config: config, producer: producer}, nil
}

// Close releases the writer's connections.
func (w *Writer) Close() { w.producer.Close() }

// nextArrival returns the time at which a record counts as having arrived. It never repeats or goes back, so records
// keep the order in which they came, as versions and in feeds.
func (w *Writer) nextArrival() time.Time {
	for {
		last := w.lastArrival.Load()
		next := max(w.config.Now().UnixMicro(), last+1)
		if w.lastArrival.CompareAndSwap(last, next) {
			return time.UnixMicro(next).UTC()
		}
	}
}

// kafkaRecord takes the topic without its prefix.
func (w *Writer) kafkaRecord(topic string, p prepared, arrival time.Time) *kgo.Record {
	return &kgo.Record{Topic: w.config.Kafka.Name(topic), Key: p.key, Value: p.value, Timestamp: arrival}
}

// writeOne writes a request's only record, and answers the request.
func (w *Writer) writeOne(rw http.ResponseWriter, r *http.Request, topic string, p prepared, wait waitOptions) error {
	record := w.kafkaRecord(topic, p, w.nextArrival())
	if err := w.write(r.Context(), []*kgo.Record{record}, wait); err != nil {
		return err
	}
	api.WriteJSON(rw, wait.successStatus(), receipt{Accepted: 1})
	return nil
}

// write returns once Kafka has the records or, if the request waits, once they are readable. All are of one topic.
func (w *Writer) write(ctx context.Context, records []*kgo.Record, wait waitOptions) error {
	if len(records) == 0 {
		return nil
	}
	if err := w.produce(ctx, records); err != nil {
		return err
	}
	if !wait.enabled {
		return nil
	}
	return wait.run(ctx, func(ctx context.Context) error { return w.awaitRecords(ctx, records) })
}

// produce sets each record's partition and offset.
func (w *Writer) produce(ctx context.Context, records []*kgo.Record) error {
	if w.diskIsFull() {
		return api.NewProblem(http.StatusServiceUnavailable,
			"Kafka's disk is full, so nothing was written; send the records again once it has room")
	}
	// A client that leaves must not cancel its records. That would fail other requests' records in the same batch.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), produceTimeout)
	defer cancel()
	err := w.producer.ProduceSync(ctx, records...).FirstErr()
	if err == nil {
		return nil
	}
	if w.diskIsFull() {
		err = errors.New("its disk is full")
	}
	return api.NewProblem(http.StatusServiceUnavailable,
		"Kafka did not confirm every record (%v); send them again, which adds nothing to those that have an id", err)
}

// diskIsFull reports whether an embedded broker, on this node or another, refuses writes for lack of room.
// The producer would try again until its time ran out, and then not know why.
func (w *Writer) diskIsFull() bool {
	if w.config.Kafka.Troubles().Raised()[kafka.TroubleDiskFull] != "" {
		return true
	}
	return slices.ContainsFunc(w.config.Roster.Nodes(), func(n membership.Node) bool {
		isOther := n.Name != w.config.Roster.Name() // What this node last announced may be out of date.
		return isOther && !n.Silent && n.Troubles[kafka.TroubleDiskFull] != ""
	})
}
