//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
)

// A network carries streams of bytes between machines, in memory and on fake time.
//
// It behaves as TCP does. Bytes arrive in order and a little later, or the connection breaks. So a link that is down
// loses nothing: what was sent on it arrives when it is up again, even if the sender has long given up and closed the
// connection. That is how a request comes back from the dead.
type network struct {
	// hiccups is the chance that a write is late with no fault. Without them all replicas move in step, and a read
	// that is sent too early still finds what it should.
	hiccups float64

	mu        sync.Mutex
	random    *rand.Rand
	listeners map[netip.AddrPort]*listener
	// disturbances stay in the list when they are over.
	disturbances []disturbance
	nextPort     uint16
}

const longestHiccup = 100 * time.Millisecond

// A disturbance applies to all that one machine sends and receives or, if it has a peer, only to that link.
type disturbance struct {
	machine netip.Addr
	peer    netip.Addr
	until   time.Time
	// isDown holds all bytes back until the end.
	isDown bool
	// delay is the most that is added to a write's time on its way.
	delay time.Duration
	// breakage is the chance that a write breaks its connection instead.
	breakage float64
}

func (d disturbance) covers(from, to netip.Addr) bool {
	if to == d.machine {
		from, to = to, from
	}
	return from == d.machine && (!d.peer.IsValid() || to == d.peer)
}

func newNetwork(random *rand.Rand, hiccups float64) *network {
	return &network{hiccups: hiccups, random: random, listeners: make(map[netip.AddrPort]*listener)}
}

func (n *network) disturb(d disturbance) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.disturbances = append(n.disturbances, d)
}

// route decides the fate of something that is sent now.
func (n *network) route(from, to netip.Addr) (arrival time.Time, breaks bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	arrival = now.Add(between(n.random, time.Millisecond, 4*time.Millisecond))
	if n.random.Float64() < n.hiccups {
		arrival = arrival.Add(between(n.random, 0, longestHiccup))
	}
	for _, d := range n.disturbances {
		if !now.Before(d.until) || !d.covers(from, to) {
			continue
		}
		if d.isDown {
			arrival = arrival.Add(d.until.Sub(now))
		}
		arrival = arrival.Add(time.Duration(n.random.Float64() * float64(d.delay)).Truncate(time.Millisecond))
		breaks = breaks || n.random.Float64() < d.breakage
	}
	return arrival, breaks
}

// An endpoint is one process's access to the network. The process that replaces it on its machine gets another.
type endpoint struct {
	network *network
	address netip.Addr

	// The network's lock guards these.
	isDead bool
	conns  []*conn
}

func (n *network) attach(address netip.Addr) *endpoint {
	return &endpoint{network: n, address: address}
}

// kill does what the kernel does when a process dies. Whatever the process goes on to do reaches nobody.
func (e *endpoint) kill() {
	e.network.mu.Lock()
	e.isDead = true
	conns := e.conns
	e.conns = nil
	var listeners []*listener
	for _, l := range e.network.listeners {
		if l.owner == e {
			listeners = append(listeners, l)
		}
	}
	e.network.mu.Unlock()
	for _, l := range listeners {
		_ = l.Close() // It can't fail.
	}
	for _, c := range conns {
		_ = c.Close() // Likewise.
	}
}

// breakConnections resets all that the process has, and lets it make new ones.
func (e *endpoint) breakConnections() {
	e.network.mu.Lock()
	conns := slices.Clone(e.conns)
	e.network.mu.Unlock()
	for _, c := range conns {
		c.reset()
	}
}

// adopt needs the network's lock.
func (e *endpoint) adopt(c *conn) {
	e.conns = slices.DeleteFunc(e.conns, func(old *conn) bool { return old.closed.Load() })
	e.conns = append(e.conns, c)
}

func (e *endpoint) listen(_ context.Context, address string) (net.Listener, error) {
	local, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	if e.isDead {
		return nil, net.ErrClosed
	}
	if e.network.listeners[local] != nil {
		return nil, syscall.EADDRINUSE
	}
	const backlog = 1024
	l := &listener{owner: e, address: local, waiting: make(chan *conn, backlog), closed: make(chan struct{})}
	e.network.listeners[local] = l
	return l, nil
}

// dialTimeout is that of the dialers which this one stands in for, near enough.
const dialTimeout = 5 * time.Second

func (e *endpoint) dial(ctx context.Context, _, address string) (net.Conn, error) {
	remote, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, fmt.Errorf("the simulated network has no %s", address)
	}
	fail := func(cause error) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: net.TCPAddrFromAddrPort(remote), Err: cause}
	}
	arrival, breaks := e.network.route(e.address, remote.Addr())
	wait := time.Until(arrival)
	if !pause(ctx, min(wait, dialTimeout)) {
		return fail(ctx.Err())
	}
	if wait > dialTimeout {
		return fail(syscall.ETIMEDOUT)
	}

	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	l := e.network.listeners[remote]
	if l == nil || e.isDead || breaks {
		return fail(syscall.ECONNREFUSED)
	}
	e.network.nextPort++
	near, far := newConnPair(e.network, netip.AddrPortFrom(e.address, e.network.nextPort), remote)
	select {
	case l.waiting <- far:
	default:
		return fail(syscall.ECONNREFUSED)
	}
	e.adopt(near)
	l.owner.adopt(far)
	return near, nil
}

type listener struct {
	owner   *endpoint
	address netip.AddrPort
	waiting chan *conn
	closed  chan struct{}
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.waiting:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	n := l.owner.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listeners[l.address] != l {
		return nil
	}
	delete(n.listeners, l.address)
	close(l.closed)
	for {
		select {
		case c := <-l.waiting:
			c.reset()
		default:
			return nil
		}
	}
}

// pause lets fake time pass, and reports whether the context has lasted.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
