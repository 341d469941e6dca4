package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func TestWithoutAuthOtherSitesAreRefusedByOriginAndHost(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--allow-origins=https://app.example", "--allow-hosts=feeds.example", "--request-timeout=2s")
	for headers, want := range map[string]int{
		"Origin " + s.URL:            202,
		"Origin https://app.example": 202,
		"Host localhost:1":           202,
		"Host feeds.example":         202,
		"Origin http://localhost:1 Sec-Fetch-Site same-origin": 202,
		"Origin https://evil.example":                          403,
		"Origin null":                                          403,
		"Origin http://127.0.0.1:1":                            403,
		"Host evil.example":                                    403,
		"Host evil.example Origin http://evil.example Sec-Fetch-Site same-origin": 403,
		"Sec-Fetch-Site cross-site Sec-Fetch-Dest image":                          403,
	} {
		if got := s.status("POST", "/v1/topics/t/events", "1", strings.Fields(headers)...); got != want {
			t.Errorf("%s: got %d, want %d", headers, got, want)
		}
	}
	for method, want := range map[string]string{
		"GET":     "200 OK https://app.example true ",
		"OPTIONS": "204 No Content https://app.example true GET",
	} {
		response, err := s.HTTP.Do(s.request(method, "/v1/stream", "", "Origin", "https://app.example"))
		must(t, err)
		must(t, response.Body.Close())
		allow := func(what string) string { return " " + response.Header.Get("Access-Control-Allow-"+what) }
		equal(t, want, response.Status+allow("Origin")+allow("Credentials")+allow("Methods"))
	}

	t.Log("A body that is slow, compressed or huge is refused, and a request that waits may pass the timeout.")
	multiplexed := listenWith(t, http2Client(s.URL), topics("later"))
	const start = "POST /v1/activities HTTP/1.1\r\nHost: localhost\r\n"
	slow, _ := s.sendRaw(start + "Content-Length: 100\r\n\r\n{")
	equal(t, http.StatusRequestTimeout, slow)
	s.call(http.StatusUnsupportedMediaType, "POST", "/v1/activities", "x", "Content-Encoding", "gzip")
	// Go's client would send this body after a second without an answer, and might then miss the answer.
	huge, _ := s.sendRaw(start + fmt.Sprintf("Content-Length: %d\r\nExpect: 100-continue\r\n\r\n", 33<<20))
	equal(t, http.StatusRequestEntityTooLarge, huge)
	s.publish("later", "1")
	multiplexed.expect("later 1")
	s.runAdmin("pause")
	s.call(http.StatusGatewayTimeout, "POST", "/v1/activities?wait=true&timeout=3s", `{"actor":"ann"}`)
}

func TestEveryListenerHasTLSAndTheEmbeddedBrokerALogin(t *testing.T) {
	t.Parallel()
	authority, err := testbed.NewAuthority(t.TempDir())
	must(t, err)
	certificate := func(name string) []string {
		file, err := authority.Issue(name, true)
		must(t, err)
		return append(authFlags(), "--tls-cert="+file, "--tls-key="+file, "--tls-ca="+authority.File)
	}
	s := newServer(t)
	s.flags = append(certificate("first"), "--kafka-user=tideline", "--roles=kafka,partitioner,broker,frontend")
	s.leaveTopics = true
	s.transport = authority.Client().Transport
	s.token = keyFor("admin")
	must(t, s.try("--kafka-password=an-earlier-one"))
	s.stop()
	must(t, s.try("--kafka-password=right"))

	login := []string{"--kafka-ca=" + authority.File, "--kafka-user=tideline", "--kafka-password=right"}
	s.add("second", slices.Concat(certificate("second"), login, []string{"--roles=indexer,dispatcher"})...)
	must(t, s.AwaitReady())
	s.follow("viewer", "ann")
	producer := func(password string) *kgo.Client {
		mechanism := scram.Auth{User: "tideline", Pass: password}.AsSha512Mechanism()
		return s.kafka(kgo.DialTLSConfig(authority.Trust()), kgo.SASL(mechanism), kgo.RequestRetries(0))
	}
	if err := producer("an-earlier-one").Ping(t.Context()); err == nil {
		t.Error("the embedded broker took an old password")
	}
	if err := s.kafka(kgo.RequestRetries(0)).Ping(t.Context()); err == nil {
		t.Error("the embedded broker took a client with no login")
	}
	http1 := s.Client()
	http1.HTTP = checkedClient(&http.Transport{TLSClientConfig: authority.Trust()})
	listeners := []*listener{s.listen(topics("feed:viewer")), listenWith(t, http1, topics("feed:viewer"))}
	activity := s.addressed("activities", on(0, `{"id":"1","actor":"ann"}`))
	must(t, producer("right").ProduceSync(t.Context(), activity).FirstErr())
	for _, l := range listeners {
		l.expect(`feed:viewer {"id":"1"`)
	}
	contains(t, s.withCredential(keyFor("read")).runCommand("feed", "viewer", "--tls-ca", authority.File), "ann")
	_, stderr, _ := command(t, "", "feed", "viewer", "--url", s.URL, "--tls-ca", authority.File)
	contains(t, stderr, "pass --token")

	t.Log("A certificate that is renewed is served without a restart.")
	_, err = authority.Issue("first", false)
	must(t, err)
	config := authority.Trust()
	config.ServerName = "first"
	dialer := tls.Dialer{Config: config}
	renewed, err := dialer.DialContext(t.Context(), "tcp", s.address())
	must(t, err)
	defer renewed.Close()
	equal(t, 0, len(renewed.(*tls.Conn).ConnectionState().PeerCertificates[0].IPAddresses))
}

func TestPeersShowTheirOwnKey(t *testing.T) {
	t.Parallel()
	west := startWithAuth(t, onlyRoles("dispatcher,frontend"))
	l := west.listen(topics("t"))
	stranger := startLiveServer(t, "--peers="+west.URL)
	stranger.publish("t", `"refused"`)
	west.awaitAtLeast(1, "tideline_http_request_seconds_count", `route="POST /internal/v1/peer-events"`, `status="401"`)
	east := startLiveServer(t, "--peers="+west.URL, "--peer-key="+keyFor("peer"))
	east.publish("t", `"taken"`)
	l.expect(`t "taken"`)
}
