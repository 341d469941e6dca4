package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/client"
)

const (
	jwtSecret  = "a-secret-of-more-than-thirty-two-characters"
	clusterKey = "the-key-of-the-cluster"
)

var scopes = strings.Fields("read write publish schemas monitor peer admin")

func keyFor(scope string) string { return "the-api-key-for-" + scope }

// authFlags give each scope a key, and add one that has all but admin.
func authFlags() []string {
	keys := []string{strings.Join(scopes[:len(scopes)-1], "+") + ":" + keyFor("the-rest")}
	for _, scope := range scopes {
		keys = append(keys, scope+":"+keyFor(scope))
	}
	return []string{"--api-keys=" + strings.Join(keys, ","), "--cluster-key=" + clusterKey, "--jwt-secret=" + jwtSecret, "--log-level=debug"}
}

func startWithAuth(t *testing.T) *server {
	s := newServer(t, authFlags()...)
	s.token = keyFor("admin")
	t.Cleanup(s.cleanUp)
	s.start()
	return s
}

// with returns the server as one who has another credential sees it.
func (s *server) with(credential string) *server {
	other := *s
	process := *s.Server
	other.Server = &process
	process.Token = credential
	return &other
}

func (s *server) as(member string, flags ...string) *server {
	token, stderr, _ := command(s.t, "", append([]string{"token", member, "--jwt-secret", jwtSecret}, flags...)...)
	equal(s.t, "", stderr)
	return s.with(strings.TrimSpace(token))
}

// status returns once the headers of the answer have come.
func (s *server) status(method, path, body string, headers ...string) int {
	s.t.Helper()
	response, err := s.do(s.request(method, path, body, headers...))
	must(s.t, err)
	must(s.t, response.Body.Close())
	return response.StatusCode
}

// scopeOf is what docs/security.md says of a route.
func scopeOf(method, path string) string {
	starts := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(path, prefix) })
	}
	switch {
	case path == "/" || starts("/healthz", "/readyz", "/openapi.yaml", "/ui/"):
		return ""
	case starts("/v1/feeds", "/v1/timelines", "/v1/stream", "/v1/connections"), path == "/v1/presence":
		return "read"
	case starts("/v1/activities", "/v1/follows", "/v1/mutes", "/v1/blocks", "/v1/features", "/v1/sync", "/v1/heartbeats", "/v1/presence", "/v1/tracking"):
		return "write"
	case starts("/v1/topics"):
		return "publish"
	case starts("/schemas", "/subjects", "/compatibility"), method == "GET" && starts("/config"):
		return "schemas"
	case method == "GET" && starts("/metrics", "/v1/status", "/v1/latency", "/v1/models", "/v1/experiments", "/v1/flows"):
		return "monitor"
	}
	return "admin"
}

func TestEveryRouteRefusesNoCredentialTheWrongViewerAndTooNarrowAScope(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t)
	mallory := s.as("mallory", "--topics", "feed:*,other", "--publish", "other")
	connection := s.as("ann", "--topics", "ann").listen(topics()).connection
	document, err := spec()
	must(t, err)
	// Each request is on ann's behalf.
	const query = "?viewer=ann&member=ann&topic=feed:ann"
	bodies := map[string]string{"/v1/feeds/query": `{"viewer":"ann"}`, "/v1/activities": `{"actor":"ann"}`, "/v1/follows": `{"follower":"ann","entity":"x"}`, "/v1/heartbeats": `{"member":"ann"}`}
	for route, item := range document.Paths.Map() {
		path := pathParameter.ReplaceAllString(strings.Replace(route, "connections/{id}", "connections/"+connection, 1), "ann") + query
		for method := range item.Operations() {
			scope := scopeOf(method, route)
			got := map[string]int{"nobody": s.with("").status(method, path, bodies[route]), "a stranger": s.with("x").status(method, path, bodies[route])}
			got["mallory"] = mallory.status(method, path, bodies[route])
			for _, other := range append(scopes[:len(scopes):len(scopes)], "the-rest") {
				got[other] = s.with(keyFor(other)).status(method, path, bodies[route])
			}
			for caller, status := range got {
				want := http.StatusForbidden
				if scope == "" || caller == scope || caller == "admin" || caller == "the-rest" && scope != "admin" {
					want = 0
				} else if caller == "nobody" || caller == "a stranger" {
					want = http.StatusUnauthorized
				}
				if refused := status == http.StatusUnauthorized || status == http.StatusForbidden; refused != (want != 0) || refused && status != want {
					t.Errorf("%s %s by %s: got %d, want %d", method, route, caller, status, want)
				}
			}
		}
	}
	for _, call := range strings.Fields("relations search await stream history presence") {
		equal(t, []int{401, 403, 403}, []int{s.with("").status("POST", "/internal/v1/"+call, ""), mallory.status("POST", "/internal/v1/"+call, ""), s.status("POST", "/internal/v1/"+call, "")})
	}
	equal(t, http.StatusForbidden, s.with(keyFor("publish")).status("POST", "/internal/v1/peer-events", ""))
}

func TestAViewerReadsHearsAndActsOnlyAsTheirTokenSays(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t)
	ann := s.as("ann", "--topics", "room:*,presence:bob", "--publish", "room:1,feed:*", "--about", "room:*", "--viewer-data", `{"country":"de","tier":"gold"}`)
	ann.call(http.StatusOK, "PUT", "/v1/follows/ann/bob?wait=true", "")
	s.post("activities", `{"id":"german","actor":"bob","countries":["DE"],"tier":"gold","time":3}`, `{"id":"french","actor":"bob","countries":["FR"]}`,
		`{"id":"private","actor":"bob","visibility":"private"}`, `{"id":"open","actor":"bob","visibility":"followers","time":2}`)
	ann.expect("/v1/feeds/ann", "german", "open")
	ann.expect("/v1/timelines/bob?filter=attrs.tier==viewer.tier", "german")
	s.as("cat").expect("/v1/timelines/bob")
	page, err := ann.Client().Page(t.Context(), client.Query{})
	must(t, err)
	equal(t, 2, len(page.Items))

	for request, want := range map[string]int{
		"GET /v1/feeds/ann?country=FR ":                                                403,
		`GET /v1/feeds/ann?viewer={"tier":"x"} `:                                       403,
		`POST /v1/feeds/query {"affinity":{"bob":9}}`:                                  403,
		"GET /v1/stream?country=FR ":                                                   403,
		"GET /v1/stream?topic=lobby ":                                                  403,
		"GET /v1/stream?topic=presence:cat ":                                           403,
		"GET /v1/stream?topic=room:2&topic=feed:ann ":                                  200,
		"GET /v1/presence?member=bob&member=ann ":                                      200,
		"GET /v1/presence?member=bob&member=cat ":                                      403,
		"POST /v1/topics/room:1/events 1":                                              202,
		"POST /v1/topics/room:2/events 1":                                              403,
		"POST /v1/topics/feed:bob/events 1":                                            403,
		`POST /v1/activities {"actor":"ann","about":"room:1"}`:                         202,
		`POST /v1/activities {"actor":"ann","about":"bob"}`:                            403,
		`POST /v1/activities [{"id":"half","actor":"ann"},{"actor":"bob"}]`:            403,
		`POST /v1/activities {"actor":"ann","x":"` + strings.Repeat("x", 1<<20) + `"}`: 413,
	} {
		parts := strings.SplitN(request, " ", 3)
		if got := ann.status(parts[0], parts[1], parts[2]); got != want {
			t.Errorf("%.80s: got %d, want %d", request, got, want)
		}
	}
	asking := s.as("cat", "--follow", "")
	equal(t, []int{403, 403, 202}, []int{
		asking.status("PUT", "/v1/follows/cat/bob", ""), asking.status("POST", "/v1/follows", `{"follower":"cat","entity":"bob"}`), asking.status("PUT", "/v1/blocks/cat/bob", ""),
	})
	s.sync()
	s.expect("/v1/timelines/ann?filter=id=='half'")

	t.Log("Only a stream takes a cookie or a parameter, and neither is logged.")
	nobody := s.with("")
	equal(t, []int{200, 200, 401, 401}, []int{
		nobody.status("GET", "/v1/stream?token="+ann.Token, ""), nobody.status("GET", "/v1/stream", "", "Cookie", "tideline_token="+ann.Token),
		nobody.status("GET", "/v1/feeds/ann?token="+ann.Token, ""), nobody.status("PUT", "/v1/follows/ann/x", "", "Cookie", "tideline_token="+ann.Token),
	})
	if logged := s.Output() + s.call(http.StatusOK, "GET", "/metrics", ""); strings.Contains(logged, ann.Token) || strings.Contains(logged, keyFor("")) {
		t.Error("a credential was logged")
	}
}

func TestAConnectionIsItsViewersOwnOnEveryNodeAndEndsWithItsToken(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t)
	other := s.add("other", append(authFlags(), "--roles=frontend")...)
	ann := s.as("ann", "--topics", "secret,open")
	l := ann.listen(topics())
	path := "/v1/connections/" + l.connection + "/topics/"
	other.as("mallory", "--topics", "*").call(http.StatusForbidden, "PUT", path+"open", "", "Tideline-Member", "ann")
	other.call(http.StatusForbidden, "PUT", path+"beyond-her-token", "")
	other.with(ann.Token).call(http.StatusNoContent, "PUT", path+"secret", "")
	s.publish("secret", "1")
	l.expect("secret 1")

	t.Log("Her last id brings another viewer none of her topics.")
	thief := other.as("mallory", "--topics", "open").listen(client.Subscription{Topics: []string{"open"}, LastID: l.lastID})
	s.publish("secret", "2")
	l.expect("secret 2")
	s.publish("open", "3")
	thief.expect("open 3")

	t.Log("A viewer has only so many streams.")
	greedy := s.as("greedy")
	for range 100 {
		greedy.listen(topics())
	}
	contains(t, greedy.call(http.StatusTooManyRequests, "GET", "/v1/stream", ""), "may hold 100 streams")

	var heard []string
	for m, err := range s.as("brief", "--ttl", "5s").Client().Stream(t.Context(), topics()) {
		if refusal, ok := errors.AsType[*client.Error](err); ok {
			heard = append(heard, fmt.Sprint(refusal.Status, " ", refusal))
		} else {
			heard = append(heard, string(m.Kind))
		}
	}
	contains(t, strings.Join(heard, ", "), "connected, 401", "token is expired")
	equal(t, 1, s.metric("tideline_stream_closed_total", `reason="expired"`))
}
