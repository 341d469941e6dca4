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

	"github.com/tideline-feed/tideline/internal/keyed"
	"github.com/tideline-feed/tideline/internal/live"
	"github.com/tideline-feed/tideline/internal/roster"
	"github.com/tideline-feed/tideline/internal/web"
)

// silence is how long a dispatcher may send nothing. It sends at least once a second.
const silence = 6 * time.Second

// ask calls a partition's dispatcher, and hands each frame of the answer to take.
func (f *Frontend) ask(ctx context.Context, owner *roster.Node, path string, request *live.Request, take func(live.Frame)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchdog := time.AfterFunc(silence, cancel)
	defer watchdog.Stop()
	err := web.CallJSON(ctx, f.config.Peers, owner.URL+path, request, func(body io.Reader) error {
		for in := bufio.NewReader(body); ; watchdog.Reset(silence) {
			frame, err := live.ReadFrame(in)
			if err != nil {
				return err
			}
			if take(frame); path == live.HistoryPath {
				return nil
			}
		}
	})
	if problem, ok := errors.AsType[*web.Problem](err); ok && problem.Status == http.StatusGone {
		return live.ErrGone
	}
	return err
}

// listen takes a partition's events from whoever owns it, always from where the last owner left off.
func (f *Frontend) listen(ctx context.Context, partition int32) {
	p := &f.partitions[partition]
	for f.await(ctx, func() bool { return !p.reset }) == nil && ctx.Err() == nil {
		_ = f.config.Roster.AskOwner(ctx, live.Group, partition, func(owner *roster.Node) error { // It fails only when the context ends.
			request, heard := &live.Request{Partition: partition, Frontend: f.name}, false
			f.locked(func() { request.From = f.positions[partition] })
			err := f.ask(ctx, owner, live.StreamPath, request, func(frame live.Frame) {
				heard = true
				f.locked(func() { f.deliver(partition, frame) })
			})
			if errors.Is(err, live.ErrGone) {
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
func (f *Frontend) history(ctx context.Context, topics []string, span func(*live.Request) bool) (map[int32][]live.Placed, error) {
	requests := make(map[int32]*live.Request)
	for _, name := range topics {
		p := keyed.Partition(name, len(f.partitions))
		if requests[p] == nil {
			requests[p] = &live.Request{Partition: p}
		}
		requests[p].Topics = append(requests[p].Topics, name)
	}
	var (
		mu     sync.Mutex
		events = make(map[int32][]live.Placed)
	)
	group, ctx := errgroup.WithContext(ctx)
	for p, request := range requests {
		if !span(request) {
			continue
		}
		group.Go(func() (gone error) {
			err := f.config.Roster.AskOwner(ctx, live.Group, p, func(owner *roster.Node) error {
				err := f.ask(ctx, owner, live.HistoryPath, request, func(frame live.Frame) {
					mu.Lock()
					defer mu.Unlock()
					events[p] = frame.Events
				})
				if errors.Is(err, live.ErrGone) {
					gone, err = err, nil
				}
				return err
			})
			return errors.Join(gone, err)
		})
	}
	return events, group.Wait()
}
