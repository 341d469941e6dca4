package e2e

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"net/http"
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
	for method, want := range map[string]string{"GET": "200 OK https://app.example true ", "OPTIONS": "204 No Content https://app.example true GET"} {
		response, err := s.do(s.request(method, "/v1/stream", "", "Origin", "https://app.example"))
		must(t, err)
		must(t, response.Body.Close())
		allow := func(what string) string { return " " + response.Header.Get("Access-Control-Allow-"+what) }
		equal(t, want, response.Status+allow("Origin")+allow("Credentials")+allow("Methods"))
	}

	t.Log("A body that is slow, compressed or huge is refused, and a request that waits outlasts the timeout.")
	slow, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(s.URL, "http://"))
	must(t, err)
	defer slow.Close()
	multiplexed := listenWith(t, http2Client(s.URL), topics("later"))
	_, err = io.WriteString(slow, "POST /v1/activities HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{")
	must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(slow), nil)
	must(t, err)
	must(t, response.Body.Close())
	equal(t, []int{408, 415, 413}, []int{
		response.StatusCode, s.status("POST", "/v1/activities", "x", "Content-Encoding", "gzip"), s.status("POST", "/v1/activities", strings.Repeat(" ", 33<<20), "Expect", "100-continue"),
	})
	s.publish("later", "1")
	multiplexed.expect("later 1")
	s.operate("pause")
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
	s.guest = true
	s.https = authority.Client()
	s.token = keyFor("admin")
	t.Cleanup(s.cleanUp)
	must(t, s.try("--kafka-password=an-earlier-one"))
	s.stop()
	must(t, s.try("--kafka-password=right"))

	login := append(certificate("second"), "--kafka-ca="+authority.File, "--kafka-user=tideline", "--roles=indexer,dispatcher")
	s.add("second", append(login, "--kafka-password=right")...)
	must(t, s.AwaitReady())
	s.follow("viewer", "ann")
	producer := func(password string) *kgo.Client {
		return s.kafka(kgo.DialTLSConfig(authority.Trust()), kgo.SASL(scram.Auth{User: "tideline", Pass: password}.AsSha512Mechanism()), kgo.RequestRetries(0))
	}
	if producer("an-earlier-one").Ping(t.Context()) == nil || s.kafka(kgo.RequestRetries(0)).Ping(t.Context()) == nil {
		t.Error("the embedded broker took an old password, or none")
	}
	http1 := s.Client()
	http1.HTTP = &http.Client{Transport: &http.Transport{TLSClientConfig: authority.Trust()}}
	listeners := []*listener{s.listen(topics("feed:viewer")), listenWith(t, http1, topics("feed:viewer"))}
	must(t, producer("right").ProduceSync(t.Context(), &kgo.Record{Topic: s.prefix + "activities", Value: []byte(`{"id":"1","actor":"ann"}`)}).FirstErr())
	for _, l := range listeners {
		l.expect(`feed:viewer {"id":"1"`)
	}
	stdout, _, _ := command(t, "", "feed", "viewer", "--url", s.URL, "--tls-ca", authority.File, "--token", keyFor("read"))
	contains(t, stdout, "ann")
	_, stderr, _ := command(t, "", "feed", "viewer", "--url", s.URL, "--tls-ca", authority.File)
	contains(t, stderr, "pass --token")

	t.Log("A certificate that is renewed is served without a restart.")
	_, err = authority.Issue("first", false)
	must(t, err)
	config := authority.Trust()
	config.ServerName = "first"
	renewed, err := (&tls.Dialer{Config: config}).DialContext(t.Context(), "tcp", strings.TrimPrefix(s.URL, "https://"))
	must(t, err)
	defer renewed.Close()
	equal(t, 0, len(renewed.(*tls.Conn).ConnectionState().PeerCertificates[0].IPAddresses))
}

func TestPeersShowTheirOwnKey(t *testing.T) {
	t.Parallel()
	west := startWithAuth(t)
	l := west.listen(topics("t"))
	stranger := startServer(t, "--peers="+west.URL)
	stranger.publish("t", `"refused"`)
	west.awaitRequests(`route="POST /internal/v1/peer-events"`, `status="401"`)
	startServer(t, "--peers="+west.URL, "--peer-key="+keyFor("peer")).publish("t", `"taken"`)
	l.expect(`t "taken"`)
}

func (s *server) awaitRequests(labels ...string) {
	must(s.t, s.Await(func() error {
		if s.metric("tideline_http_request_seconds_count", labels...) == 0 {
			return io.ErrNoProgress
		}
		return nil
	}))
}
