// Package write is the HTTP way into the feed's input topics.
//
// It is a producer like any other: it validates early, so that a client hears
// of a fault at once, and then writes the JSON that a client could have written.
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
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/schemas"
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

// A Writer serves the routes that write.
type Writer struct {
	config   Config
	producer *kgo.Client
	clock    atomic.Int64 // The last time handed out, in Unix microseconds.
}

// New returns a writer, which the caller closes.
func New(config Config) (*Writer, error) {
	producer, err := config.Kafka.Producer("http", kgo.ProducerLinger(0))
	return &Writer{config: config, producer: producer}, err
}

// Close releases the writer's connections.
func (w *Writer) Close() { w.producer.Close() }

// Register adds the feed's routes.
func (w *Writer) Register(mux *api.Mux) {
	mux.Handle("POST /v1/activities", w.post(kafka.Activities, w.prepareActivity))
	mux.Handle("POST /v1/follows", w.post(kafka.Follows, prepareFollow))
	mux.Handle("POST /v1/features", w.post(kafka.Features, prepareFeatures))
	mux.Handle("DELETE /v1/activities/{actor}/{id}", w.one(kafka.Activities, "actor", "id", func(actor, id string) (prepared, error) {
		return activityRecord(schemas.Activity{Actor: actor, ID: id, Deleted: true})
	}))
	for path, relation := range map[string]schemas.Relation{"follows": schemas.Follows, "mutes": schemas.Mutes, "blocks": schemas.Blocks} {
		for _, method := range []string{http.MethodPut, http.MethodDelete} {
			mux.Handle(method+" /v1/"+path+"/{follower}/{entity}", w.one(kafka.Follows, "follower", "entity", func(follower, entity string) (prepared, error) {
				return followRecord(schemas.Follow{Follower: follower, Entity: entity, Relation: relation, Deleted: method == http.MethodDelete})
			}))
		}
	}
	mux.Handle("POST /v1/sync", w.sync)
}

// tick returns the time of arrival. It never repeats or goes back, so records
// keep the order in which they came, as versions and in feeds.
func (w *Writer) tick() time.Time {
	for {
		last := w.clock.Load()
		if next := max(w.config.Now().UnixMicro(), last+1); w.clock.CompareAndSwap(last, next) {
			return time.UnixMicro(next).UTC()
		}
	}
}

// A receipt says what became of a request's records.
type receipt struct {
	Accepted int `json:"accepted"`
	// ID is set if the body was one activity. IDs has null for each refused one.
	ID  string    `json:"id,omitempty"`
	IDs []*string `json:"ids,omitempty"`
}

func (w *Writer) post(topic string, prepare preparer) api.Handler {
	return func(rw http.ResponseWriter, r *http.Request) error {
		wait, err := parseWait(r)
		if err != nil {
			return err
		}
		wait.on = wait.on && slices.Contains(kafka.FeedInputs, topic) // Only a feed is something to read.
		body, err := api.ReadBody(rw, r)
		if err != nil {
			return err
		}
		b, err := splitBatch(body)
		if err != nil {
			return err
		}
		var records []*kgo.Record
		var done receipt
		var refused refusals
		viewer := auth.ViewerOf(r.Context())
		for i, item := range b.items {
			arrival := w.tick()
			p, err := prepare(item.data, arrival)
			var id *string
			if err != nil {
				refused.add(i, item.line, err)
			} else if err := p.check(viewer); err != nil {
				return err
			} else {
				records = append(records, w.record(topic, p, arrival))
				id = &p.id
			}
			if topic == kafka.Activities {
				done.IDs = append(done.IDs, id)
			}
		}
		done.Accepted = len(records)
		if b.single && len(done.IDs) == 1 && done.IDs[0] != nil {
			done.ID = *done.IDs[0]
		}
		if err := w.write(r.Context(), records, wait); err != nil {
			return err
		}
		if refused.Refused > 0 {
			api.WriteProblem(rw, http.StatusBadRequest, refused.document(done, b.single))
		} else {
			api.WriteJSON(rw, wait.status(), done)
		}
		return nil
	}
}

// one serves a route whose two path parameters make one record.
func (w *Writer) one(topic, first, second string, build func(a, b string) (prepared, error)) api.Handler {
	return func(rw http.ResponseWriter, r *http.Request) error {
		wait, err := parseWait(r)
		a, errA := api.PathName(r, first)
		b, errB := api.PathName(r, second)
		if err := errors.Join(err, errA, errB); err != nil {
			return err
		}
		p, err := build(a, b)
		if err == nil {
			err = p.check(auth.ViewerOf(r.Context()))
		}
		if err != nil {
			return err
		}
		return w.answerOne(rw, r, topic, p, wait)
	}
}

func (w *Writer) answerOne(rw http.ResponseWriter, r *http.Request, topic string, p prepared, wait waiting) error {
	if err := w.write(r.Context(), []*kgo.Record{w.record(topic, p, w.tick())}, wait); err != nil {
		return err
	}
	api.WriteJSON(rw, wait.status(), receipt{Accepted: 1})
	return nil
}

func (w *Writer) record(topic string, p prepared, arrival time.Time) *kgo.Record {
	return &kgo.Record{Topic: w.config.Kafka.Name(topic), Key: p.key, Value: p.value, Timestamp: arrival}
}

// write returns once Kafka has the records, all of one topic, or once they are readable.
func (w *Writer) write(ctx context.Context, records []*kgo.Record, wait waiting) error {
	if len(records) == 0 {
		return nil
	}
	if w.diskIsFull() {
		return api.NewProblem(http.StatusServiceUnavailable,
			"Kafka's disk is full, so nothing was written; send the records again once it has room")
	}
	// A canceled record would fail other requests' records in the same batch.
	producing, cancel := context.WithTimeout(context.WithoutCancel(ctx), produceTimeout)
	defer cancel()
	if err := w.producer.ProduceSync(producing, records...).FirstErr(); err != nil {
		if w.diskIsFull() {
			err = errors.New("its disk is full")
		}
		return api.NewProblem(http.StatusServiceUnavailable,
			"Kafka did not confirm every record (%v); send them again, which adds nothing to those that have an id", err)
	}
	if !wait.on {
		return nil
	}
	ends := make(kafka.Offsets)
	for _, r := range records {
		ends[r.Partition] = max(ends[r.Partition], r.Offset+1)
	}
	return wait.until(ctx, func(ctx context.Context) error {
		return w.awaitReadable(ctx, map[string]kafka.Offsets{records[0].Topic: ends})
	})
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
