package realtime

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/realtime/internal/eventid"
	"github.com/tideline-feed/tideline/realtime/internal/transport"
)

const linesPath = "/lines"

// linesProtocol sends each message as a line of JSON. The tests use it for all of the stream's logic, which shows that
// the logic needs nothing of Server-sent events.
type linesProtocol struct {
	// events counts the events that it has encoded.
	events atomic.Int64
}

// A line is a message of linesProtocol.
type line struct {
	Kind       transport.Kind
	Topic      string
	Data       string
	Connection string
	ID         string
}

const endOfLine = `"}`

func (p *linesProtocol) Encode(message transport.Message) []byte {
	if message.Kind == transport.Event {
		p.events.Add(1)
	}
	text, _ := json.Marshal(line{ // Strings and numbers always marshal.
		Kind:       message.Kind,
		Topic:      message.Topic,
		Data:       message.Data,
		Connection: message.Connection,
		ID:         string(message.ID.Append(nil)),
	})
	return text[:len(text)-len(endOfLine)]
}

func (*linesProtocol) AppendBatch(dst []byte, batch []*transport.Encoded, token string) []byte {
	for _, message := range batch {
		dst = append(dst, message.Bytes...)
		dst = eventid.AppendToken(dst, token)
		dst = append(dst, endOfLine+"\n"...)
	}
	return dst
}

func (*linesProtocol) Accept(w http.ResponseWriter, r *http.Request, first *transport.Encoded) (transport.Conn, error) {
	if r.ProtoMajor != 1 {
		return transport.Conn{Response: transport.NewResponse(w, r)}, nil
	}
	first.Bytes = slices.Concat([]byte("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n"), first.Bytes)
	socket, err := transport.Hijack(w)
	return transport.Conn{Socket: socket}, err
}

func (*linesProtocol) Refuse(_ http.ResponseWriter, cause error, temporary bool) error {
	if temporary {
		return api.NewProblem(http.StatusServiceUnavailable, "%v", cause)
	}
	return cause
}

// A connectionKind is which of the two kinds of transport.Conn a client gets.
type connectionKind string

const (
	overSocket   connectionKind = "socket"
	overResponse connectionKind = "response"
)

// forEachConnectionKind runs a test once for each, with a cluster of its own.
func forEachConnectionKind(t *testing.T, test func(*testing.T, *testCluster, connectionKind)) {
	for _, kind := range []connectionKind{overSocket, overResponse} {
		t.Run(string(kind), func(t *testing.T) {
			withCluster(t, func(t *testing.T, cluster *testCluster) { test(t, cluster, kind) })
		})
	}
}

// request makes a request on a connection of its own. Its answer must be read or closed, and is by the test's end.
func (c *testCluster) request(kind connectionKind, method, url string) (*http.Response, error) {
	protocols := new(http.Protocols)
	protocols.SetHTTP1(kind == overSocket)
	protocols.SetUnencryptedHTTP2(kind == overResponse)
	client := &http.Transport{
		DialContext:       c.network.DialContext,
		Protocols:         protocols,
		DisableKeepAlives: true,
		// A client that does not read should soon be full.
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 1000},
	}
	request, err := http.NewRequestWithContext(c.t.Context(), method, url, nil)
	if err != nil {
		return nil, err
	}
	return client.RoundTrip(request)
}

// call returns the status and the body of an answer that is no stream.
func (c *testCluster) call(method, url string) (status int, body string) {
	c.t.Helper()
	response, err := c.request(overSocket, method, url)
	must(c.t, err)
	defer response.Body.Close()
	timeout := time.AfterFunc(testTimeout, func() { response.Body.Close() })
	defer timeout.Stop()
	text, err := io.ReadAll(response.Body)
	must(c.t, err)
	return response.StatusCode, string(text)
}

// A testClient is a stream of linesProtocol. It reads only when the test asks for a message.
type testClient struct {
	t *testing.T
	// answered is closed once the frontend has answered, and body or err is set.
	answered chan struct{}
	body     io.ReadCloser
	err      error
	lines    *bufio.Reader
	// connection is the stream's id, and lastID that of the last message that has been read.
	connection string
	lastID     string
}

// dial asks for a stream, and does not wait for the answer.
func (f *testFrontend) dial(kind connectionKind, query url.Values) *testClient {
	client := &testClient{t: f.cluster.t, answered: make(chan struct{})}
	go func() {
		defer close(client.answered)
		response, err := f.cluster.request(kind, http.MethodGet, f.node.url+linesPath+"?"+query.Encode())
		if err != nil {
			client.err = err
			return
		}
		context.AfterFunc(client.t.Context(), func() { response.Body.Close() })
		if response.StatusCode != http.StatusOK {
			client.err = fmt.Errorf("the answer is %s", response.Status)
		}
		client.body = response.Body
		client.lines = bufio.NewReader(response.Body)
	}()
	synctest.Wait()
	return client
}

// connect returns a new stream that has read the message connected.
func (f *testFrontend) connect(topics ...string) *testClient {
	f.cluster.t.Helper()
	return f.resume("", topics...)
}

// resume is connect for a client that has been connected before.
func (f *testFrontend) resume(lastID string, topics ...string) *testClient {
	f.cluster.t.Helper()
	return f.dial(overSocket, url.Values{"topic": topics, "last_event_id": {lastID}}).expectConnected()
}

func (c *testClient) isAnswered() bool {
	synctest.Wait()
	select {
	case <-c.answered:
		return true
	default:
		return false
	}
}

// read returns the next message of any kind.
func (c *testClient) read() (message line, _ error) {
	<-c.answered // The frontend's own timeout bounds this.
	if c.err != nil {
		return line{}, c.err
	}
	timeout := time.AfterFunc(testTimeout, c.close)
	defer timeout.Stop()
	text, err := c.lines.ReadBytes('\n')
	if err != nil {
		return line{}, err
	}
	if err := json.Unmarshal(text, &message); err != nil {
		return line{}, err
	}
	c.lastID = message.ID
	return message, nil
}

// expectKind fails the test unless the next message is of a kind. It passes over a few keep-alives before another kind.
func (c *testClient) expectKind(kind transport.Kind) line {
	c.t.Helper()
	for range 5 {
		message, err := c.read()
		must(c.t, err)
		if message.Kind == kind {
			return message
		}
		if message.Kind != transport.KeepAlive {
			c.t.Fatalf("got %+v, want a message of kind %d", message, kind)
		}
	}
	c.t.Fatalf("got only keep-alives, want a message of kind %d", kind)
	return line{}
}

func (c *testClient) expectConnected() *testClient {
	c.t.Helper()
	c.connection = c.expectKind(transport.Connected).Connection
	return c
}

// nextText returns the text of the next message, which must be an event from testCluster.publish.
func (c *testClient) nextText() (text string) {
	c.t.Helper()
	must(c.t, json.Unmarshal([]byte(c.expectKind(transport.Event).Data), &text))
	return text
}

// expect fails the test unless the next messages are the events with some texts.
func (c *testClient) expect(texts ...string) {
	c.t.Helper()
	for _, want := range texts {
		if got := c.nextText(); got != want {
			c.t.Fatalf("got the event %.40q, want %.40q", got, want)
		}
	}
}

// expectEnd reads what is left, and fails the test unless the frontend has ended the stream already.
func (c *testClient) expectEnd() {
	c.t.Helper()
	start := time.Now()
	for time.Since(start) == 0 {
		if _, err := c.read(); err != nil && time.Since(start) == 0 {
			return
		}
	}
	c.t.Fatal("the stream is still open")
}

func (c *testClient) close() { c.body.Close() }

// change adds or removes a topic by way of a node, and returns the status of the answer.
func (c *testCluster) change(via *testNode, client *testClient, method, topic string) int {
	c.t.Helper()
	status, _ := c.call(method, via.url+"/v1/connections/"+client.connection+"/topics/"+topic)
	return status
}
