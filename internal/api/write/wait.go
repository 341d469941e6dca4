package write

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	defaultTimeout = 5 * time.Minute
	maxTimeout     = time.Hour
)

// waiting says whether a request waits until its records are readable, and for how long.
type waiting struct {
	on      bool
	timeout time.Duration
}

func parseWait(r *http.Request) (waiting, error) {
	wait := waiting{timeout: defaultTimeout}
	values, err := api.Query(r)
	if err != nil {
		return wait, err
	}
	if values.Has("timeout") {
		wait.timeout, err = time.ParseDuration(values.Get("timeout"))
		if err != nil || wait.timeout <= 0 || wait.timeout > maxTimeout {
			return wait, validate.Refuse("timeout", "want a duration such as 30s, of at most %v", maxTimeout)
		}
	}
	wait.on, err = api.Flag(values, "wait")
	return wait, err
}

func (w waiting) status() int {
	if w.on {
		return http.StatusOK
	}
	return http.StatusAccepted
}

func (w waiting) until(ctx context.Context, readable func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, w.timeout)
	defer cancel()
	err := readable(ctx)
	switch {
	case err == nil:
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return api.NewProblem(http.StatusGatewayTimeout,
			"the records are in Kafka, but not readable after %v; check that a partitioner and the index nodes are running", w.timeout)
	default:
		return api.NewProblem(http.StatusServiceUnavailable, "the records are in Kafka, but the wait for them ended: %v", err)
	}
}

func (w *Writer) sync(rw http.ResponseWriter, r *http.Request) error {
	wait, err := parseWait(r)
	if err != nil {
		return err
	}
	err = wait.until(r.Context(), func(ctx context.Context) (err error) {
		inputs := make(map[string]kafka.Offsets)
		topics, err := w.config.Kafka.Matching(ctx, membership.Inputs(w.config.Roster.Nodes(), w.config.Kafka))
		if err != nil {
			return err
		}
		for _, topic := range topics {
			inputs[topic], err = w.config.Kafka.AwaitEnds(ctx, topic)
			if err != nil {
				return err
			}
		}
		return w.awaitReadable(ctx, inputs)
	})
	if err == nil {
		api.WriteJSON(rw, http.StatusOK, struct {
			Synced bool `json:"synced"`
		}{true})
	}
	return err
}

// awaitReadable follows input records through the pipeline by its offsets alone.
func (w *Writer) awaitReadable(ctx context.Context, inputs map[string]kafka.Offsets) error {
	cluster := w.config.Kafka
	for topic, ends := range inputs {
		if err := cluster.AwaitRead(ctx, cluster.Name(kafka.PartitionerGroup), topic, ends); err != nil {
			return err
		}
	}
	// The first round applies what the partitioner wrote. The second applies what
	// that called for in other partitions, such as a delete in an about timeline.
	for range 2 {
		ends, err := cluster.AwaitEnds(ctx, cluster.Name(kafka.Timelines))
		if err != nil {
			return err
		}
		if err := w.config.Await(ctx, ends); err != nil {
			return err
		}
	}
	return nil
}
