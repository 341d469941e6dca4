package api

import (
	"net/http"
	"sync/atomic"
)

// A gate counts the handlers that are running, so that a server that stops can wait for the last of them.
//
// [http.Server.Close] doesn't wait for handlers, and one may even start after it has returned, for a request that had
// been read already. So the gate both turns late requests away and waits for the others.
//
// The count and the fact that the gate is closed share one word. A request therefore either is counted before the gate
// closes, or sees that it has closed. A sync.WaitGroup would not do, since it can't refuse an Add.
type gate struct {
	next http.Handler
	// state is the number of running handlers, plus gateClosed once the gate is closed.
	state atomic.Int64
	// empty is closed by the last handler to leave a closed gate.
	empty chan struct{}
}

const gateClosed = 1 << 62

func newGate(next http.Handler) *gate {
	return &gate{next: next, empty: make(chan struct{})}
}

func (g *gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !g.enter() {
		panic(http.ErrAbortHandler)
	}
	defer g.leave()
	g.next.ServeHTTP(w, r)
}

// enter counts a handler, unless the gate is closed.
func (g *gate) enter() bool {
	for {
		state := g.state.Load()
		if state >= gateClosed {
			return false
		}
		if g.state.CompareAndSwap(state, state+1) {
			return true
		}
	}
}

func (g *gate) leave() {
	if state := g.state.Add(-1); state == gateClosed {
		close(g.empty)
	}
}

// close turns all later requests away, and returns when no handler is running. It is called once.
func (g *gate) close() {
	if state := g.state.Add(gateClosed); state > gateClosed {
		<-g.empty
	}
}
