package embedded

import (
	"bufio"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// maxRequestBytes is the largest request that the broker reads, as in Apache Kafka.
const maxRequestBytes = 100 << 20

// accept passes on the listener's connections until it is closed. kfake would stop listening for good at the first
// error, such as a passing lack of file descriptors.
func (b *Broker) accept() {
	for {
		conn, err := b.config.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			b.config.Log.Warn("could not accept a connection", "err", err)
			select {
			case <-time.After(time.Second):
				continue
			case <-b.closing.Done():
				return
			}
		}
		select {
		case b.conns <- conn:
		case <-b.closing.Done():
			_ = conn.Close()
			return
		}
	}
}

// advertised returns the address that clients are told to connect to.
func (b *Broker) advertised() net.Addr {
	if b.config.Advertise == "" {
		return b.config.Listener.Addr()
	}
	_, port, _ := net.SplitHostPort(b.Addr())
	return address(net.JoinHostPort(b.config.Advertise, port))
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

// A listener is the broker's port, as one run of kfake sees it. Between runs, new connections wait.
type listener struct {
	conns <-chan net.Conn
	addr  net.Addr
	tls   *tls.Config
	log   *slog.Logger
	muted *atomic.Bool
	// opened is closed once the guard is in place. kfake starts to accept before that.
	opened chan struct{}
	closed chan struct{}
	once   sync.Once
}

func (b *Broker) newListener(muted *atomic.Bool) *listener {
	return &listener{
		conns:  b.conns,
		addr:   b.advertised(),
		tls:    b.config.TLS,
		log:    b.config.Log,
		muted:  muted,
		opened: make(chan struct{}),
		closed: make(chan struct{}),
	}
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case <-l.opened:
	case <-l.closed:
		return nil, net.ErrClosed
	}
	select {
	case accepted := <-l.conns:
		c := &conn{Conn: accepted, socket: accepted, listener: l}
		if l.tls != nil {
			c.Conn = tls.Server(accepted, l.tls)
		}
		c.reader = bufio.NewReader(c.Conn)
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

// A conn is a client's connection.
type conn struct {
	net.Conn
	socket   net.Conn // What is under the TLS.
	listener *listener
	reader   *bufio.Reader
	// unread is what is left of the current request.
	unread int
}

var errNotKafka = errors.New("not a Kafka request")

// Read looks at the start of each request before kfake does. kfake allocates whatever size that gives, and panics on
// a kind of request that it has never heard of.
func (c *conn) Read(p []byte) (int, error) {
	if c.unread == 0 {
		const sizeBytes, keyBytes = 4, 2
		start, err := c.reader.Peek(sizeBytes + keyBytes)
		if err != nil {
			return 0, err
		}
		size := binary.BigEndian.Uint32(start)
		key := int16(binary.BigEndian.Uint16(start[sizeBytes:]))
		if size < keyBytes || size > maxRequestBytes || kmsg.RequestForKey(key) == nil {
			c.listener.log.Warn("closed a connection that sent no Kafka request; check the client's port and TLS",
				"client", c.RemoteAddr().String())
			return 0, errNotKafka
		}
		c.unread = sizeBytes + int(size)
	}
	n, err := c.reader.Read(p[:min(len(p), c.unread)])
	c.unread -= n
	return n, err
}

// Write ends the connection in place of an answer, once the listener is muted.
func (c *conn) Write(p []byte) (int, error) {
	if c.listener.muted.Load() {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

// Close resets the connection once the listener is muted. If a new connection just ends, franz-go takes that for a
// wrong login or TLS setting, and doesn't try again.
func (c *conn) Close() error {
	socket, isTCP := c.socket.(*net.TCPConn)
	if !isTCP || !c.listener.muted.Load() {
		return c.Conn.Close()
	}
	return errors.Join(socket.SetLinger(0), socket.Close())
}
