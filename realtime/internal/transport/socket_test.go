package transport

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A hijackable is a response whose connection can be taken over.
type hijackable struct {
	http.ResponseWriter
	conn net.Conn
}

func (h hijackable) Hijack() (net.Conn, *bufio.ReadWriter, error) { return h.conn, nil, nil }

func hijack(t *testing.T, server net.Conn) *Socket {
	socket, err := Hijack(hijackable{conn: server})
	must(t, err)
	t.Cleanup(socket.close)
	return &socket
}

func overTCP(t *testing.T) (_ *Socket, client net.Conn) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	client, err = new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	must(t, err)
	t.Cleanup(func() { client.Close() })
	server, err := listener.Accept()
	must(t, err)
	return hijack(t, server), client
}

func inMemory(t *testing.T) (_ *Socket, client net.Conn) {
	server, client := net.Pipe()
	return hijack(t, server), client
}

func TestAFullSocketTakesAPartAtOnceAndTheRestWhenItsClientReads(t *testing.T) {
	socket, client := overTCP(t)
	buffer := NewBuffer()
	buffer.Bytes = bytes.Repeat([]byte("0123456789"), 10_000)
	var sent []byte
	for {
		written, err := socket.TryWrite(buffer)
		must(t, err)
		if written == 0 {
			break
		}
		sent = append(sent, buffer.Bytes[:written]...)
	}
	if len(sent) == 0 {
		t.Fatal("an empty socket has taken nothing")
	}

	go func() {
		defer socket.close()
		if err := socket.Write([]byte("rest")); err != nil {
			t.Error(err)
		}
	}()
	got, err := io.ReadAll(client)
	must(t, err)
	if want := slices.Concat(sent, []byte("rest")); !bytes.Equal(got, want) {
		t.Errorf("the client got %d bytes that are not the %d that were written", len(got), len(want))
	}
	if _, err := socket.TryWrite(buffer); err == nil {
		t.Error("a closed socket takes a write")
	}
}

func TestAWriteThatIsNeverReadTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		socket, _ := inMemory(t)
		start := time.Now()
		if err := socket.Write([]byte("unread")); err == nil || time.Since(start) != writeTimeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestThePollerFindsJustTheClientsThatHaveLeft(t *testing.T) {
	var sockets []*Socket
	var clients []net.Conn
	for _, connect := range []func(*testing.T) (*Socket, net.Conn){inMemory, overTCP, inMemory, overTCP} {
		socket, client := connect(t)
		sockets = append(sockets, socket)
		clients = append(clients, client)
	}
	var poller Poller
	if got := poller.HungUp(sockets); len(got) > 0 {
		t.Fatalf("got %v while all are there", got)
	}

	want := []int{2, 3}
	for _, i := range want {
		must(t, clients[i].Close())
	}
	deadline := time.Now().Add(20 * time.Second)
	for len(poller.HungUp(sockets)) < len(want) && time.Now().Before(deadline) {
		runtime.Gosched()
	}
	if got := poller.HungUp(sockets); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
