package e2e

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

// A listener is a stream that a test reads one message at a time.
type listener struct {
	t          *testing.T
	messages   chan client.Message
	close      func()
	connection string
	lastID     string
}

// listen returns once the stream is connected.
func (s *server) listen(subscription client.Subscription) *listener {
	s.t.Helper()
	return listenWith(s.t, s.Client(), subscription)
}

func listenWith(t *testing.T, c *client.Client, subscription client.Subscription) *listener {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	l := &listener{t: t, messages: make(chan client.Message, 1<<16), close: cancel}
	go func() {
		defer close(l.messages)
		for m, err := range c.Stream(ctx, subscription) {
			if err == nil {
				l.messages <- m
			}
		}
	}()
	l.expect("connected")
	return l
}

func topics(names ...string) client.Subscription { return client.Subscription{Topics: names} }

// next returns a message as "topic data", or as its kind.
func (l *listener) next() string {
	l.t.Helper()
	m, ok := <-l.messages
	if !ok {
		l.t.Fatal("the stream brought no more")
	}
	l.lastID = m.ID
	if m.Kind == client.Connected {
		l.connection = m.Connection
	}
	if m.Kind != client.Event {
		return string(m.Kind)
	}
	return m.Topic + " " + string(m.Data)
}

// expect checks the next messages by how they start.
func (l *listener) expect(want ...string) {
	l.t.Helper()
	for _, start := range want {
		if got := l.next(); !strings.HasPrefix(got, start) {
			l.t.Fatalf("got %.200s, want %.200s", got, start)
		}
	}
}

func (s *server) publish(topic string, data ...string) {
	s.t.Helper()
	for _, d := range data {
		must(s.t, s.Client().Publish(s.t.Context(), schemas.Event{Topic: topic, Data: []byte(d)}))
	}
}

func http2Client(url string) *client.Client {
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	return &client.Client{URL: url, HTTP: checkedClient(transport)}
}

func TestEventsArriveWholeAndInOrderFromHTTPAndKafka(t *testing.T) {
	s := shared(t)
	plain := s.listen(topics("live:a", "live:a"))
	multiplexed := listenWith(t, http2Client(s.URL), topics("live:a"))
	s.publish("live:unheard", "0")
	const sprawling = "{\r\n  \"text\": \"a\\r\\n\\nevent: reset\\ndata: b\",\n\n\"n\": 12345678901234567890\r}"
	s.call(http.StatusAccepted, "POST", "/v1/topics/live:a/events", sprawling)
	for _, l := range []*listener{plain, multiplexed} {
		l.expect(`live:a {"text":"a\r\n\nevent: reset\ndata: b","n":12345678901234567890}`)
	}
	records := []*kgo.Record{on(3, `{"data":1}`), avroRecord(t, "event.avsc", map[string]any{"topic": "live:a"})}
	records[1].Partition = 3
	want := []string{"live:a null"}
	for i := range 300 {
		records = append(records, on(3, fmt.Sprintf(`{"topic":"live:a","data":[%d]}`, i)))
		want = append(want, fmt.Sprintf("live:a [%d]", i))
	}
	s.produceAll("events", records...)
	plain.expect(want...)
	multiplexed.expect(want...)
	s.await("the dead letter", func() bool { return strings.Contains(s.runAdmin("deadletters"), "topic: is required") })
	contains(t, s.call(http.StatusBadRequest, "POST", "/v1/topics/live:a/events", "not json"), "invalid JSON")
	contains(t, s.call(http.StatusBadRequest, "POST", "/v1/topics/live:a/events", `{"a":1,"a":2}`), "duplicate")
	contains(t, s.call(http.StatusBadRequest, "POST", "/v1/topics/a%0Ab/events", "1"), "control character")
	contains(t, s.call(http.StatusBadRequest, "GET", "/v1/stream?topic=%00eann", ""), "control character")
}

func TestAReconnectGetsWhatItMissedOnceWhileEventsKeepComing(t *testing.T) {
	s := shared(t)
	const n = 600
	names := []string{"resume:a", "resume:b", "resume:c"}
	l := s.listen(topics(names...))
	published := make(chan error, 1)
	go func() {
		defer close(published)
		for i := range n {
			event := schemas.Event{Topic: names[i%3], Data: fmt.Append(nil, i)}
			if err := s.Client().Publish(t.Context(), event); err != nil {
				published <- err
				return
			}
		}
	}()
	next := map[string]int{names[0]: 0, names[1]: 1, names[2]: 2}
	for i := range n {
		topic, data, _ := strings.Cut(l.next(), " ")
		if data != fmt.Sprint(next[topic]) {
			t.Fatalf("got %s %s, want %d", topic, data, next[topic])
		}
		next[topic] += 3
		if i%25 == 0 {
			l.close()
			l = s.listen(client.Subscription{Topics: names, LastID: l.lastID})
		}
	}
	must(t, <-published)

	l.close()
	witness := s.listen(topics(names[0]))
	s.call(http.StatusAccepted, "POST", "/v1/topics/resume:a/events?ephemeral=true", `"typing"`)
	s.publish(names[0], `"kept"`)
	witness.expect(`resume:a "typing"`, `resume:a "kept"`)
	s.listen(client.Subscription{Topics: names, LastID: l.lastID}).expect(`resume:a "kept"`)
	for _, id := range []string{"nonsense", l.lastID[:len(l.lastID)-2], l.lastID + ".AAAAAAAAAAAAAAAAAAAA"} {
		s.listen(client.Subscription{Topics: names, LastID: id}).expect("reset")
	}
}

func TestAClientBeyondTheHistoryIsToldToReset(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--memory=256MiB")
	away := s.listen(topics("big"))
	witness := s.listen(topics("big"))
	away.close()
	for range 10 {
		s.publish("big", `"`+strings.Repeat("x", 200_000)+`"`)
		witness.expect("big")
	}
	back := s.listen(client.Subscription{Topics: []string{"big"}, LastID: away.lastID})
	s.publish("big", "1")
	back.expect("reset", "big 1")
}

func TestASlowClientIsDroppedAndDelaysNobody(t *testing.T) {
	t.Parallel()
	s := startLiveServer(t, "--client-buffer=512KiB")
	// This client never reads past the headers.
	_, header := s.sendRaw("GET /v1/stream?topic=flood HTTP/1.1\r\nHost: localhost\r\n\r\n")
	equal(t, "no", header.Get("X-Accel-Buffering"))
	equal(t, "text/event-stream", header.Get("Content-Type"))
	quick := s.listen(topics("flood"))
	for s.metric("tideline_stream_closed_total", `reason="slow"`) == 0 {
		s.publish("flood", `"`+strings.Repeat("x", 200_000)+`"`)
		quick.expect("flood")
	}
	s.awaitMetric(1, "tideline_stream_connections")
	quick.close()
	s.awaitMetric(0, "tideline_stream_connections")
}

func TestTopicsChangeThroughAnyNodeAndOutliveTheFrontendAndTheDispatcher(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	dispatcher := s.add("d1", "--roles=dispatcher")
	first := s.add("f1", "--roles=frontend")
	second := s.add("f2", "--roles=frontend")
	l := first.listen(topics("kept", "dropped"))
	second.call(http.StatusNoContent, "PUT", "/v1/connections/"+l.connection+"/topics/added", "")
	s.call(http.StatusNoContent, "DELETE", "/v1/connections/"+l.connection+"/topics/dropped", "")
	s.call(http.StatusNotFound, "PUT", "/v1/connections/f1~nobody/topics/added", "")
	s.publish("dropped", "0")
	s.publish("added", "1")
	l.expect("added 1")
	dispatcher.awaitMetric(1, "tideline_dispatched_events_total") // Only to the frontend that has a subscriber.

	first.Kill()
	l.close()
	s.publish("dropped", "2")
	s.publish("added", "3")
	l = second.listen(client.Subscription{Topics: []string{"kept", "dropped"}, LastID: l.lastID})
	l.expect("added 3")
	lastID := l.lastID

	s.add("d2", "--roles=dispatcher")
	dispatcher.Kill()
	for i := range 20 {
		s.publish("kept", fmt.Sprint(i))
	}
	want := repeat(20, func(i int) string { return fmt.Sprint("kept ", i) })
	l.expect(want...)
	second.listen(client.Subscription{Topics: []string{"kept"}, LastID: lastID}).expect(want...)
}

func TestReadinessFailsWhileDeliveryIsStuck(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	frontend := s.node("f", "--roles=frontend")
	must(t, frontend.try())
	contains(t, frontend.call(http.StatusServiceUnavailable, "GET", "/readyz", ""), "no dispatcher delivers")
	s.add("d", "--roles=dispatcher")
	must(t, frontend.AwaitReady())
}

func TestStreamsResumeOverARestartOfEverything(t *testing.T) {
	t.Parallel()
	address, err := testbed.FreeAddress()
	must(t, err)
	s := startServer(t, "--listen="+address)
	l := s.listen(topics("t"))
	for i, stop := range []func(){s.stop, func() { s.Kill() }} {
		stop()
		s.start()
		s.publish("t", fmt.Sprint(i))
		l.expect("connected", fmt.Sprint("t ", i))
	}
}

func TestEventsCrossToEachPeerOnceAndADeadPeerDelaysNothing(t *testing.T) {
	t.Parallel()
	var addresses [3]string
	for i := range addresses {
		var err error
		addresses[i], err = testbed.FreeAddress()
		must(t, err)
	}
	start := func(own int) *server {
		peers := "--peers=http://" + addresses[1-own] + ",http://" + addresses[2]
		return startLiveServer(t, "--listen="+addresses[own], peers)
	}
	east := start(0)
	inEast := east.listen(topics("t"))
	east.publish("t", `"alone"`)
	inEast.expect(`t "alone"`)
	west := start(1)
	inWest := west.listen(topics("t"))
	east.publish("t", `"from east"`)
	if got := inWest.next(); got == `t "alone"` { // It may come just after the subscription.
		inWest.expect(`t "from east"`)
	} else {
		equal(t, `t "from east"`, got)
	}
	inEast.expect(`t "from east"`)
	for _, data := range []string{"1", "2"} {
		west.publish("t", data)
		inEast.expect("t " + data)
		inWest.expect("t " + data)
	}
}

func TestALiveFeedNoticesWhatTheViewerMaySee(t *testing.T) {
	s := shared(t)
	s.follow("z:viewer", "z:ann", "z:firm")
	l := s.listen(topics("feed:z:viewer"))
	notice := func(id string) string { return fmt.Sprintf(`feed:z:viewer {"id":%q`, id) }
	const secret = `{"id":"1","actor":"z:ann","about":"z:firm","text":"secret"}`
	s.call(http.StatusAccepted, "POST", "/v1/activities", secret)
	l.expect(notice("1") + `,"actor":"z:ann","verb":"post","time":`)
	s.expect("/v1/feeds/z:viewer", "1")

	s.post("activities",
		`{"actor":"z:ann","visibility":"private"}`,
		`{"actor":"z:ann","countries":["DE"]}`,
		`{"actor":"z:bob"}`,
		`{"actor":"z:bob","about":"z:firm","visibility":"followers"}`)
	s.follow("z:viewer", "z:cat")
	s.post("activities", `{"id":"2","actor":"z:cat"}`)
	l.expect(notice("2"))
	s.call(http.StatusOK, "DELETE", "/v1/follows/z:viewer/z:ann?wait=true", "")
	s.follow("z:viewer", "z:dan")
	s.post("activities", `{"id":"3","actor":"z:dan"}`)
	l.expect(notice("3"))
	s.post("activities", `{"actor":"z:ann"}`)

	l.close()
	s.post("activities", `{"id":"4","actor":"z:stranger","about":"z:firm"}`)
	s.listen(client.Subscription{Topics: []string{"feed:z:viewer"}, LastID: l.lastID}).expect(notice("4"))
}
