package api

import (
	"errors"
	"log/slog"
	"net"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// vanish makes a socket drop every packet that it is sent, as if its network had gone.
func vanish(conn net.Conn) error {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return err
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	var filterErr error
	err = raw.Control(func(fd uintptr) {
		filterErr = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll)
	})
	return errors.Join(err, filterErr)
}

func TestAConnectionWhosePeerHasVanishedFails(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	listener, err := config.Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(err)
	defer listener.Close()
	client, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	must(err)
	defer client.Close()
	server, err := DropUnreachable(listener, 200*time.Millisecond, slog.New(slog.DiscardHandler)).Accept()
	must(err)
	defer server.Close()

	must(vanish(client))
	_, err = server.Write([]byte(": keep-alive\n\n"))
	must(err)
	must(server.SetReadDeadline(time.Now().Add(time.Minute))) // Without the option, the read lasts 15 minutes.
	if _, err := server.Read(make([]byte, 1)); !errors.Is(err, syscall.ETIMEDOUT) {
		t.Errorf("got %v", err)
	}
}
