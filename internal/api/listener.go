package api

import (
	"log/slog"
	"net"
	"sync"
	"time"
)

// DropUnreachable returns a listener whose connections fail once what was sent on them has gone unacknowledged for
// the timeout.
//
// A phone that leaves its network sends no FIN and no RST. Writes to it go on succeeding, into the kernel's buffer,
// and Linux retransmits them for a quarter of an hour. For all that time its stream would keep its member online.
// TCP's own keep-alive does not help, since it only runs on a connection with nothing in flight, and a stream's
// keep-alive comments see to it that there is something. So the kernel is told to give up sooner. That works below
// TLS and HTTP/2 alike.
//
// On Linux the timeout also ends a connection whose peer is there but has left its buffer full for as long. And the
// listener must not be one of Multipath TCP, which is Go's default, because that lacks the option.
func DropUnreachable(listener net.Listener, timeout time.Duration, log *slog.Logger) net.Listener {
	return &droppingListener{Listener: listener, timeout: timeout, log: log}
}

type droppingListener struct {
	net.Listener
	timeout time.Duration
	log     *slog.Logger
	warning sync.Once
}

// Accept does not wrap the connection, since a frontend takes over its socket.
func (l *droppingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	socket, isTCP := conn.(*net.TCPConn)
	if !isTCP {
		return conn, nil
	}
	if err := l.setTimeout(socket); err != nil {
		l.warning.Do(func() {
			l.log.Warn("could not set a TCP timeout, so a client that vanishes may stay online", "err", err)
		})
	}
	return conn, nil
}

func (l *droppingListener) setTimeout(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var optionErr error
	if err := raw.Control(func(fd uintptr) { optionErr = setUserTimeout(int(fd), l.timeout) }); err != nil {
		return err
	}
	return optionErr
}
