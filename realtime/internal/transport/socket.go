package transport

import (
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"
)

// writeTimeout ends a connection whose client has stopped reading, if too little is waiting for it to count as slow.
const writeTimeout = time.Minute

// A Socket is a connection that has been taken from net/http, which then frees its goroutines and buffers. While it is
// idle it has neither of its own: writers bring a [Buffer], and a [Poller] notices when its client leaves.
//
// That takes a file descriptor. A connection without one, such as a pipe in memory, works too, at a higher cost. A
// goroutine waits for its client to leave, and it never takes anything without waiting.
//
// Only one goroutine may write at a time. Any may close it.
type Socket struct {
	conn net.Conn
	// raw is nil if there is no file descriptor.
	raw syscall.RawConn
	fd  int32
	// hungUp is nil if there is one. Otherwise it is set once the client has left.
	hungUp *atomic.Bool
}

// Hijack takes over the connection of an HTTP/1 request. Nothing has been written to it, not even a status line.
func Hijack(w http.ResponseWriter) (Socket, error) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return Socket{}, err
	}
	socket := Socket{conn: conn}
	socket.raw, socket.fd = descriptorOf(conn)
	if socket.raw == nil {
		socket.hungUp = new(atomic.Bool)
		go awaitHangUp(conn, socket.hungUp)
	}
	return socket, nil
}

// descriptorOf returns nil if a connection has no file descriptor.
func descriptorOf(conn net.Conn) (_ syscall.RawConn, fd int32) {
	file, ok := conn.(syscall.Conn)
	if !ok {
		return nil, 0
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, 0
	}
	if err := raw.Control(func(descriptor uintptr) { fd = int32(descriptor) }); err != nil {
		return nil, 0
	}
	return raw, fd
}

// awaitHangUp returns when the client leaves or the connection is closed.
func awaitHangUp(conn net.Conn, hungUp *atomic.Bool) {
	_, _ = conn.Read(make([]byte, 1)) // As for the poller, any outcome counts.
	hungUp.Store(true)
}

// TryWrite writes as much of a buffer as the socket takes without waiting, and returns how much that was. A full
// socket is no error.
func (s *Socket) TryWrite(buffer *Buffer) (written int, _ error) {
	if s.raw == nil {
		return 0, nil
	}
	if err := s.raw.Write(buffer.writeTo); err != nil {
		return 0, err
	}
	switch {
	case buffer.err == nil:
		return buffer.written, nil
	case errors.Is(buffer.err, syscall.EAGAIN), errors.Is(buffer.err, syscall.EINTR):
		return 0, nil
	default:
		return 0, buffer.err
	}
}

// Write writes all of p, and waits up to a minute for the client to take it.
func (s *Socket) Write(p []byte) error {
	_ = s.conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // If it is closed, the write says so.
	if _, err := s.conn.Write(p); err != nil {
		return err
	}
	return s.conn.SetWriteDeadline(time.Time{})
}

func (s *Socket) close() {
	_ = s.conn.Close() // There is nothing left to do about an error.
}

// A Buffer holds the bytes of one [Socket.TryWrite]. It belongs to one goroutine, which uses it for many sockets.
type Buffer struct {
	Bytes []byte

	// [syscall.RawConn] takes a function. A closure for each write would be an allocation for each write, so writeTo
	// is made once, and leaves its results here.
	writeTo func(fd uintptr) (done bool)
	written int
	err     error
}

// NewBuffer returns an empty buffer.
func NewBuffer() *Buffer {
	b := new(Buffer)
	b.writeTo = func(fd uintptr) bool {
		b.written, b.err = syscall.Write(int(fd), b.Bytes)
		return true // False would wait for the socket to have room.
	}
	return b
}
