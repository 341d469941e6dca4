package sse

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// withoutDelay replaces the random delay in a stream's text with N, and checks it.
func withoutDelay(t *testing.T, text string) string {
	t.Helper()
	return regexp.MustCompile(`retry: \d+`).ReplaceAllStringFunc(text, func(field string) string {
		if millis, _ := strconv.Atoi(field[len("retry: "):]); millis < 500 || millis >= 2000 {
			t.Errorf("the delay is %d ms", millis)
		}
		return "retry: N"
	})
}

func TestEachKindOfMessageHasItsText(t *testing.T) {
	id := eventid.Place{Epoch: eventid.Epoch{1, 2, 3}, Positions: []int64{1024}}
	const connected = "retry: N\nevent: connected\n" + `data: {"id":"node~T"}` + "\n"
	for _, test := range []struct {
		message transport.Message
		want    string
	}{
		{
			message: transport.Message{Kind: transport.Event, ID: id, Topic: `a "b"`, Data: `{"likes": 12}`},
			want:    `data: {"topic":"a \"b\"","data":{"likes": 12}}` + "\nid: AQIDgAg",
		},
		{
			message: transport.Message{Kind: transport.Connected, ID: id, Connection: "node~T"},
			want:    connected + "id: AQIDgAg",
		},
		{message: transport.Message{Kind: transport.Connected, Connection: "node~T"}, want: connected + "id: lost"},
		{message: transport.Message{Kind: transport.Reset, ID: id}, want: "event: reset\ndata: {}\nid: AQIDgAg"},
		{message: transport.Message{Kind: transport.KeepAlive, ID: id}, want: ": keep-alive\nid: AQIDgAg"},
		{message: transport.Message{Kind: transport.Changed, ID: id}, want: ": changed\nid: AQIDgAg"},
	} {
		if got := withoutDelay(t, string(Protocol{}.Encode(test.message))); got != test.want {
			t.Errorf("got %q, want %q", got, test.want)
		}
	}
}

func TestABatchEndsEachIDWithTheConnectionsToken(t *testing.T) {
	batch := []*transport.Encoded{{Bytes: []byte("id: 1")}, {Bytes: []byte("id: 2")}}
	for token, want := range map[string]string{
		"":  "before id: 1\n\nid: 2\n\n",
		"T": "before id: 1.T\n\nid: 2.T\n\n",
	} {
		if got := (Protocol{}).AppendBatch([]byte("before "), batch, token); string(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOnlyAFailureThatIsForGoodGetsAnErrorStatus(t *testing.T) {
	cause := errors.New("no dispatcher\nanswers")
	answer := httptest.NewRecorder()
	must(t, Protocol{}.Refuse(answer, cause, true))
	const want = "retry: N\n: no dispatcher answers\n\n"
	got := withoutDelay(t, answer.Body.String())
	if answer.Code != http.StatusOK || answer.Header().Get("Content-Type") != "text/event-stream" || got != want {
		t.Errorf("got %d, %v and %q", answer.Code, answer.Header(), got)
	}

	answer = httptest.NewRecorder()
	if err := (Protocol{}).Refuse(answer, cause, false); !errors.Is(err, cause) || answer.Body.Len() > 0 {
		t.Errorf("got %v and %q", err, answer.Body)
	}
}

// serveFirst accepts a stream, writes its first message and ends it.
func serveFirst(t *testing.T) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		first := &transport.Encoded{Bytes: []byte("first")}
		conn, err := Protocol{}.Accept(w, r, first)
		switch {
		case err != nil:
		case conn.IsSocket():
			err = conn.Socket.Write(first.Bytes)
			conn.Close()
		default:
			err = conn.Response.Write(first.Bytes)
			<-conn.Response.Done()
		}
		if err != nil {
			t.Error(err)
		}
	}
}

func TestAPlainStreamIsASocketWithNoChunks(t *testing.T) {
	server := httptest.NewServer(serveFirst(t))
	defer server.Close()
	client, err := new(net.Dialer).DialContext(t.Context(), "tcp", server.Listener.Addr().String())
	must(t, err)
	defer client.Close()
	must(t, client.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(client, "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
	must(t, err)

	got, err := io.ReadAll(client)
	must(t, err)
	const want = "HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nConnection: close\r\n" +
		"Content-Type: text/event-stream\r\nX-Accel-Buffering: no\r\n\r\nfirst"
	if string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAStreamUnderTLSStaysWithItsHandler(t *testing.T) {
	server := httptest.NewTLSServer(serveFirst(t))
	defer server.Close()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
	must(t, err)
	response, err := server.Client().Do(request)
	must(t, err)
	defer response.Body.Close()

	got := make([]byte, len("first"))
	_, err = io.ReadFull(response.Body, got)
	must(t, err)
	// An answer on a socket that has been taken over would close its connection.
	if string(got) != "first" || response.Close || response.Header.Get("Content-Type") != "text/event-stream" {
		t.Errorf("got %q in %+v", got, response)
	}
}
