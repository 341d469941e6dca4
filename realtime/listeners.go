package realtime

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/liveproto"
)

// The listeners bring in the events, with one goroutine and one call to a dispatcher for each partition.
//
// They have no state. Each call asks for the events from the order's position on, so when a partition moves, its next
// owner starts exactly where the last one left off.
type listeners struct {
	mu *sync.Mutex
	// frontend is the name in this frontend's leases.
	frontend    string
	dispatchers *dispatcherClient
	order       *order
	merger      *merger
	leases      *leaseWriter
	log         *slog.Logger
}

// run listens to all partitions until the context ends.
func (l *listeners) run(ctx context.Context) {
	var running sync.WaitGroup
	for partition := range int32(l.order.partitions()) {
		running.Go(func() { l.listen(ctx, partition) })
	}
	running.Wait()
}

func (l *listeners) listen(ctx context.Context, partition int32) {
	for ctx.Err() == nil {
		if err := l.leases.awaitPosition(ctx, partition); err != nil {
			return
		}
		// It fails only when the context ends.
		_ = l.dispatchers.askOwner(ctx, partition, func(owner *membership.Node) error {
			return l.listenTo(ctx, owner, partition)
		})
	}
}

// listenTo delivers what one dispatcher sends, for as long as it does. It returns an error only if that was nothing,
// since an error makes the next call wait, and a stream that has worked should be taken up again at once.
func (l *listeners) listenTo(ctx context.Context, owner *membership.Node, partition int32) error {
	request := &liveproto.Request{Partition: partition, Frontend: l.frontend, From: l.order.position(partition)}
	heard := false
	err := l.dispatchers.stream(ctx, owner, request, func(frame liveproto.Frame) {
		heard = true
		l.receive(partition, frame)
	})
	if errors.Is(err, liveproto.ErrGone) {
		l.log.Warn("events were lost to this frontend, so its clients are told to reset", "partition", partition)
		l.leases.startReset(partition)
		return nil
	}
	if heard {
		return nil
	}
	return err
}

func (l *listeners) receive(partition int32, frame liveproto.Frame) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leases.confirmLocked(partition, frame.Position)
	l.merger.deliverLocked(partition, frame)
}
