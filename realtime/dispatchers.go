package realtime

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

// maxSilence is how long a dispatcher may send nothing before the call is given up. It sends at least once a second.
const maxSilence = 6 * time.Second

// A dispatcherClient makes the frontend's calls to the dispatchers. It has no state, and takes no lock.
type dispatcherClient struct {
	roster     *membership.Roster
	client     *http.Client
	partitions int
}

// askOwner calls ask with the dispatcher that owns a partition, until it succeeds or the context ends.
func (d *dispatcherClient) askOwner(ctx context.Context, partition int32, ask func(*membership.Node) error) error {
	return d.roster.AskOwner(ctx, liveproto.Group, partition, ask)
}

// stream hands each frame that a dispatcher sends to receive, and returns the error that has ended them.
func (d *dispatcherClient) stream(
	ctx context.Context, owner *membership.Node, request *liveproto.Request, receive func(liveproto.Frame),
) error {
	return d.call(ctx, owner.URL+liveproto.StreamPath, request, func(frame liveproto.Frame) bool {
		receive(frame)
		return true
	})
}

// history returns the events of some topics, in a list for each partition. It asks all partitions at once, and may
// return the events of some along with the error of another.
//
// setRange fills in which of a partition's events are wanted, and returns false if none is.
func (d *dispatcherClient) history(
	ctx context.Context, topics []string, setRange func(*liveproto.Request) bool,
) ([][]liveproto.Placed, error) {
	topicsOf := make([][]string, d.partitions)
	for _, name := range topics {
		partition := keyed.Partition(name, d.partitions)
		topicsOf[partition] = append(topicsOf[partition], name)
	}

	events := make([][]liveproto.Placed, d.partitions)
	group, ctx := errgroup.WithContext(ctx)
	for partition, names := range topicsOf {
		if len(names) == 0 {
			continue
		}
		request := &liveproto.Request{Partition: int32(partition), Topics: names}
		if wanted := setRange(request); !wanted {
			continue
		}
		group.Go(func() (err error) {
			events[partition], err = d.partitionHistory(ctx, request)
			return err
		})
	}
	err := group.Wait()
	return events, err
}

// partitionHistory asks until a dispatcher has answered with the events, or that they are gone.
func (d *dispatcherClient) partitionHistory(
	ctx context.Context, request *liveproto.Request,
) (events []liveproto.Placed, _ error) {
	gone := false
	err := d.askOwner(ctx, request.Partition, func(owner *membership.Node) error {
		err := d.call(ctx, owner.URL+liveproto.HistoryPath, request, func(frame liveproto.Frame) bool {
			events = frame.Events
			return false
		})
		if errors.Is(err, liveproto.ErrGone) {
			gone = true
			return nil // To ask again would not bring them back.
		}
		return err
	})
	if gone {
		return nil, liveproto.ErrGone
	}
	return events, err
}

// call hands the frames of a dispatcher's answer to receive, for as long as that wants more.
func (d *dispatcherClient) call(
	ctx context.Context, url string, request *liveproto.Request, receive func(liveproto.Frame) (more bool),
) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(maxSilence, cancel)
	defer silence.Stop()

	err := api.CallJSON(ctx, d.client, url, request, func(body io.Reader) error {
		frames := bufio.NewReader(body)
		for {
			frame, err := liveproto.ReadFrame(frames)
			if err != nil {
				return err
			}
			if more := receive(frame); !more {
				return nil
			}
			silence.Reset(maxSilence)
		}
	})
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Status == http.StatusGone {
		return liveproto.ErrGone
	}
	return err
}
