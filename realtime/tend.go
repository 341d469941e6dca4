package realtime

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	tendEvery = 500 * time.Millisecond
	// keepAlive is well inside the 30 s after which the strictest proxies give up on a quiet stream.
	keepAlive = 10 * time.Second
	// A client may be over its cap for burstTime, up to burstFactor times over, so that a burst doesn't drop the quick.
	burstTime   = 2 * time.Second
	burstFactor = 16
)

// tend goes round the connections: it keeps quiet ones alive, drops slow and expired ones, and finds those that have gone.
func (f *Frontend) tend(ctx context.Context) {
	var (
		sockets []*connection
		fds     []unix.PollFd
	)
	for ticker := time.Tick(tendEvery); ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-ticker:
		}
		clear(sockets)
		sockets = sockets[:0]
		fds = fds[:0]
		f.locked(func() {
			// It has an id, or a client whose topics are quiet would seem to have been away for long.
			alive := newMessage([]byte(": keep-alive\n"), f.place)
			now := f.config.Now().UnixNano()
			for _, c := range f.connections {
				f.check(c, now, alive)
				if c.socket != nil && c.state != closed {
					sockets = append(sockets, c)
					fds = append(fds, unix.PollFd{Fd: c.fd, Events: unix.POLLIN})
				}
			}
		})
		// A client sends nothing after its request, so whatever there is to read is its end.
		if n, err := unix.Poll(fds, 0); n > 0 && err == nil {
			f.locked(func() {
				for i, c := range sockets {
					if fds[i].Revents != 0 {
						f.close(c, "left")
					}
				}
			})
		}
	}
}

func (f *Frontend) check(c *connection, now int64, alive *message) {
	switch limit := f.config.ClientBytes; {
	case c.viewer != nil && !time.Unix(0, now).Before(c.viewer.Expires):
		f.close(c, "expired")
	case c.state == idle && now-c.written >= int64(keepAlive):
		f.send(c, alive)
	case c.queued <= limit:
		c.swollen = 0
	case c.queued > burstFactor*limit || c.swollen != 0 && now-c.swollen >= int64(burstTime):
		f.close(c, "slow")
	case c.swollen == 0:
		c.swollen = now
	}
}

// Drain is for a frontend that is about to stop. It closes the connections at
// a steady pace, so that the other frontends don't get them all back at once.
func (f *Frontend) Drain(ctx context.Context) {
	f.draining.Store(true)
	var all []*connection
	f.locked(func() { all = slices.Collect(maps.Values(f.connections)) })
	const step, perStep, longest = 10 * time.Millisecond, 10, 20 * time.Second
	ticker := time.Tick(step)
	for some := range slices.Chunk(all, max(perStep, len(all)/int(longest/step))) {
		f.locked(func() {
			for _, c := range some {
				f.close(c, "drained")
			}
		})
		select {
		case <-ctx.Done():
			return
		case <-ticker:
		}
	}
}
