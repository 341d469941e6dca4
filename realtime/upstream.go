package realtime

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka/keyed"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

// silence is how long a dispatcher may send nothing. It sends at least once a second.
const silence = 6 * time.Second

// ask calls a partition's dispatcher, and hands each frame of the answer to take.
func (f *Frontend) ask(ctx context.Context, owner *membership.Node, path string, request *liveproto.Request, take func(liveproto.Frame)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(silence, cancel)
	defer watchdog.Stop()
	err := api.CallJSON(ctx, f.config.Peers, owner.URL+path, request, func(body io.Reader) error {
		for in := bufio.NewReader(body); ; watchdog.Reset(silence) {
			frame, err := liveproto.ReadFrame(in)
			if err != nil {
				return err
			}
			take(frame)
			if path == liveproto.HistoryPath {
				return nil
			}
		}
	})
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Status == http.StatusGone {
		return liveproto.ErrGone
	}
	return err
}

// listen takes a partition's events from whoever owns it, always from where the last owner left off.
func (f *Frontend) listen(ctx context.Context, partition int32) {
	p := &f.partitions[partition]
	for f.await(ctx, func() bool { return !p.reset }) == nil && ctx.Err() == nil {
		_ = f.config.Roster.AskOwner(ctx, liveproto.Group, partition, func(owner *membership.Node) error { // It fails only when the context ends.
			request := &liveproto.Request{Partition: partition, Frontend: f.name}
			heard := false
			f.locked(func() { request.From = f.positions[partition] })
			err := f.ask(ctx, owner, liveproto.StreamPath, request, func(frame liveproto.Frame) {
				heard = true
				f.locked(func() { f.deliver(partition, frame) })
			})
			if errors.Is(err, liveproto.ErrGone) {
				f.config.Log.Warn("events were lost to this frontend, so its clients are told to reset", "partition", partition)
				f.locked(func() { f.askReset(partition) })
			} else if !heard {
				return err
			}
			return nil
		})
	}
}

// await returns once done does, which it calls under the lock.
func (h *hub) await(ctx context.Context, done func() bool) error {
	return h.progress.Await(ctx, func() (ok bool) {
		h.locked(func() { ok = done() })
		return ok
	})
}

// history returns, by partition, the events of some topics in the range that span sets. If span returns false, the partition is left out.
func (f *Frontend) history(ctx context.Context, topics []string, span func(*liveproto.Request) bool) (map[int32][]liveproto.Placed, error) {
	requests := make(map[int32]*liveproto.Request)
	for _, name := range topics {
		p := keyed.Partition(name, len(f.partitions))
		if requests[p] == nil {
			requests[p] = &liveproto.Request{Partition: p}
		}
		requests[p].Topics = append(requests[p].Topics, name)
	}
	var (
		mu     sync.Mutex
		events = make(map[int32][]liveproto.Placed)
	)
	group, ctx := errgroup.WithContext(ctx)
	for p, request := range requests {
		if !span(request) {
			continue
		}
		group.Go(func() (gone error) {
			err := f.config.Roster.AskOwner(ctx, liveproto.Group, p, func(owner *membership.Node) error {
				err := f.ask(ctx, owner, liveproto.HistoryPath, request, func(frame liveproto.Frame) {
					mu.Lock()
					defer mu.Unlock()
					events[p] = frame.Events
				})
				if errors.Is(err, liveproto.ErrGone) {
					gone = err
					err = nil
				}
				return err
			})
			return errors.Join(gone, err)
		})
	}
	return events, group.Wait()
}
