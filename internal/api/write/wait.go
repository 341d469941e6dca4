package write

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// How a request waits until its records are readable.
//
// After ?wait=true or /v1/sync has answered, every read must have the records. Between the input topic and a reader
// there are a partitioner, the timelines topic and the index nodes, and none of them knows of the request. Nor does the
// request know where its records go. An activity becomes a change in the partition of each entity that it is about, and
// only the index knows which timelines a delete must reach. So the wait follows offsets, and never looks at a record.
//
// It starts from an end offset for some partitions of the input topics. For ?wait=true that is the offset after the
// request's last record in each partition that it wrote to. For /v1/sync it is the present end of every partition of
// every topic that the feeds are made from, those of --input and of the sources too. Then it takes three steps:
//
//  1. It waits until the partitioners' consumer group has committed those offsets. A partitioner commits a record only
//     once Kafka has all the changes that it made of it, or its dead letter. So the changes are now in the timelines
//     topic, at offsets that we don't know.
//  2. It asks Kafka for the ends of the timelines topic, which must lie beyond those changes, and waits until the index
//     nodes have applied that far. [Config.Await] also waits until they have written their outboxes. So the follow-ups,
//     such as the delete of an activity's copy in an "about" timeline, are now in the timelines topic too.
//  3. It does step 2 again, with new ends, which lie beyond the follow-ups. There is no third round, because only an
//     activity's home sends follow-ups. What those call for in turn is tombstones and markers, which no reader sees.
//
// Each step must ask for its offsets only when the step before it is done. Ends that were fetched any earlier could lie
// before the records that they are meant to cover. Each step's goal is then fixed, so the wait ends however much others
// write meanwhile, though it also waits for what they wrote before it asked.
//
// The wait holds no lock, and keeps its offsets on the request's goroutine. Partitioners may rebalance and index nodes
// may hand over while it runs: the commits are Kafka's, and Await asks whichever replicas a reader could reach. If it
// times out, nothing is undone. The records are in Kafka, and become readable later.
//
// Three shortcuts are tempting, and wrong:
//
//   - To poll the index for the record itself. A record that loses to a later version never shows, a delete shows as
//     nothing, and the replica that answers the poll need not be the one that answers the next read.
//   - To stop after step 2. A deleted activity would still show in the timelines that it was about.
//   - To believe any commit that is far enough. After Kafka has lost the end of a log, an old commit can be ahead of
//     records that nobody has read. [kafka.Cluster.AwaitRead] checks the commit's bookmark against the log.

const (
	defaultTimeout = 5 * time.Minute
	maxTimeout     = time.Hour
)

// waitOptions say whether a request waits until its records are readable, and for how long.
type waitOptions struct {
	enabled bool
	timeout time.Duration
}

func parseWaitOptions(r *http.Request) (waitOptions, error) {
	wait := waitOptions{timeout: defaultTimeout}
	query, err := api.Query(r)
	if err != nil {
		return wait, err
	}
	if query.Has("timeout") {
		wait.timeout, err = time.ParseDuration(query.Get("timeout"))
		if err != nil || wait.timeout <= 0 || wait.timeout > maxTimeout {
			return wait, validate.Refuse("timeout", "want a duration such as 30s, of at most %v", maxTimeout)
		}
	}
	wait.enabled, err = api.Flag(query, "wait")
	return wait, err
}

func (o waitOptions) successStatus() int {
	if o.enabled {
		return http.StatusOK
	}
	return http.StatusAccepted
}

// run calls await under the timeout. If that fails, it tells the client that the records are safe all the same.
func (o waitOptions) run(ctx context.Context, await func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, o.timeout)
	defer cancel()
	err := await(ctx)
	switch {
	case err == nil:
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return api.NewProblem(http.StatusGatewayTimeout, "the records are in Kafka, but not readable after %v; "+
			"check that a partitioner and the index nodes are running", o.timeout)
	default:
		return api.NewProblem(http.StatusServiceUnavailable,
			"the records are in Kafka, but the wait for them ended: %v", err)
	}
}

func (w *Writer) sync(rw http.ResponseWriter, r *http.Request) error {
	wait, err := parseWaitOptions(r)
	if err != nil {
		return err
	}
	if err := wait.run(r.Context(), w.awaitAllInputs); err != nil {
		return err
	}
	api.WriteJSON(rw, http.StatusOK, map[string]bool{"synced": true})
	return nil
}

// awaitAllInputs returns once all that is now in the input topics is readable, whoever wrote it.
func (w *Writer) awaitAllInputs(ctx context.Context) error {
	cluster := w.config.Kafka
	topics, err := cluster.Matching(ctx, membership.Inputs(w.config.Roster.Nodes(), cluster))
	if err != nil {
		return err
	}
	inputEnds := make(map[string]kafka.Offsets)
	for _, topic := range topics {
		inputEnds[topic], err = cluster.AwaitEnds(ctx, topic)
		if err != nil {
			return err
		}
	}
	return w.awaitReadable(ctx, inputEnds)
}

// awaitRecords returns once records that have been produced, all to one topic, are readable.
func (w *Writer) awaitRecords(ctx context.Context, records []*kgo.Record) error {
	ends := make(kafka.Offsets)
	for _, r := range records {
		ends[r.Partition] = max(ends[r.Partition], r.Offset+1)
	}
	return w.awaitReadable(ctx, map[string]kafka.Offsets{records[0].Topic: ends})
}

// awaitReadable takes the three steps, from the end offsets of each input topic.
func (w *Writer) awaitReadable(ctx context.Context, inputEnds map[string]kafka.Offsets) error {
	cluster := w.config.Kafka
	for topic, ends := range inputEnds {
		if err := cluster.AwaitRead(ctx, cluster.Name(kafka.PartitionerGroup), topic, ends); err != nil {
			return err
		}
	}
	// The partitioner's changes.
	if err := w.awaitTimelines(ctx); err != nil {
		return err
	}
	// Their follow-ups.
	return w.awaitTimelines(ctx)
}

// awaitTimelines returns once the index nodes have applied all that is now in the timelines topic.
func (w *Writer) awaitTimelines(ctx context.Context) error {
	cluster := w.config.Kafka
	ends, err := cluster.AwaitEnds(ctx, cluster.Name(kafka.Timelines))
	if err != nil {
		return err
	}
	return w.config.Await(ctx, ends)
}
