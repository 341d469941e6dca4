package api

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// A pipeListener's connections have no buffer, and wait by the clock of the test's bubble.
type pipeListener struct {
	connections chan net.Conn
	closed      chan struct{}
	closing     sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.connections:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

func (l *pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	l.connections <- far
	return near, nil
}

func TestOnlyAnAnswerThatIsCompleteHasToBeReadInTime(t *testing.T) {
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2"} {
		t.Run(protocol, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { testWriteDeadlines(t, protocol == "HTTP/2") })
		})
	}
}

func testWriteDeadlines(t *testing.T, http2 bool) {
	const timeout = time.Second
	large := strings.Repeat("a", 1<<20)
	log := slog.New(slog.DiscardHandler)
	mux := NewMux(Sites{}, func(_ string, handler Handler) Handler { return handler }, log, prometheus.NewRegistry())
	mux.Handle("GET /{kind}", func(w http.ResponseWriter, r *http.Request) error {
		switch r.PathValue("kind") {
		case "late":
			time.Sleep(3 * timeout)
			fallthrough
		case "document":
			WriteJSON(w, http.StatusOK, large)
		case "page":
			w.Header().Set("Content-Length", strconv.Itoa(len(large)))
			fallthrough
		default:
			_, _ = io.WriteString(w, large) // The client sees whether it all came.
		}
		return nil
	})
	listener := &pipeListener{connections: make(chan net.Conn), closed: make(chan struct{})}
	ctx, stop := context.WithCancel(t.Context())
	var server sync.WaitGroup
	server.Go(func() {
		if err := Serve(ctx, listener, nil, timeout, mux, log); err != nil {
			t.Error(err)
		}
	})
	defer server.Wait()
	defer stop()
	transport := &http.Transport{
		DialContext: listener.dial,
		Protocols:   new(http.Protocols),
		HTTP2:       &http.HTTP2Config{MaxReceiveBufferPerStream: 1 << 16},
	}
	transport.Protocols.SetHTTP1(!http2)
	transport.Protocols.SetUnencryptedHTTP2(http2)
	defer transport.CloseIdleConnections()

	for _, c := range []struct {
		kind  string
		pause time.Duration
		whole bool
	}{
		{"page", timeout / 2, true},
		{"export", 3 * timeout, true}, // On the connection of the page before.
		{"late", 0, true},
		{"page", 3 * timeout, false},
		{"document", 3 * timeout, false},
	} {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/"+c.kind, nil)
		if err != nil {
			t.Fatal(err)
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			t.Fatalf("%+v: %v", c, err)
		}
		time.Sleep(c.pause)
		_, err = io.Copy(io.Discard, response.Body)
		err = errors.Join(err, response.Body.Close())
		if (err == nil) != c.whole {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
