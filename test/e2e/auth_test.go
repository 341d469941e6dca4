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
	return []string{
		"--api-keys=" + strings.Join(keys, ","),
		"--cluster-key=" + clusterKey,
		"--jwt-secret=" + jwtSecret,
		"--log-level=debug",
	}
}

func startWithAuth(t *testing.T, flags ...string) *server {
	s := newServer(t, append(authFlags(), flags...)...)
	s.token = keyFor("admin")
	s.start()
	return s
}

// withCredential returns the server as one who has another credential sees it.
func (s *server) withCredential(credential string) *server {
	other := *s
	process := *s.Server
	other.Server = &process
	process.Token = credential
	return &other
}

// asViewer returns the server as a member sees it, whose token was made with the given flags.
func (s *server) asViewer(member string, flags ...string) *server {
	token, stderr, _ := command(s.t, "", append([]string{"token", member, "--jwt-secret", jwtSecret}, flags...)...)
	equal(s.t, "", stderr)
	return s.withCredential(strings.TrimSpace(token))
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
	case starts("/v1/activities", "/v1/follows", "/v1/mutes", "/v1/blocks", "/v1/features", "/v1/sync"),
		starts("/v1/heartbeats", "/v1/presence", "/v1/tracking"):
		return "write"
	case starts("/v1/topics"):
		return "publish"
	case starts("/schemas", "/subjects", "/compatibility"), method == "GET" && starts("/config"):
		return "schemas"
	case method == "GET" && starts("/metrics", "/v1/status", "/v1/latency"),
		method == "GET" && starts("/v1/models", "/v1/experiments", "/v1/flows"):
		return "monitor"
	}
	return "admin"
}

// admitted stands for any status but 401 and 403.
const admitted = 0

// refusalOf returns the status with which a route of some scope refuses a caller, or admitted.
func refusalOf(caller, scope string) int {
	switch {
	case scope == "", caller == scope, caller == "admin":
		return admitted
	case caller == "the-rest" && scope != "admin":
		return admitted
	case caller == "nobody", caller == "a stranger":
		return http.StatusUnauthorized
	default:
		return http.StatusForbidden
	}
}

func TestEveryRouteRefusesNoCredentialTheWrongViewerAndTooNarrowAScope(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t)
	callers := map[string]*server{
		"nobody":     s.withCredential(""),
		"a stranger": s.withCredential("x"),
		"mallory":    s.asViewer("mallory", "--topics", "feed:*,other", "--publish", "other"),
		"the-rest":   s.withCredential(keyFor("the-rest")),
	}
	for _, scope := range scopes {
		callers[scope] = s.withCredential(keyFor(scope))
	}
	connection := s.asViewer("ann", "--topics", "ann").listen(topics()).connection
	document, err := spec()
	must(t, err)

	// Each request is on ann's behalf.
	const query = "?viewer=ann&member=ann&topic=feed:ann"
	bodies := map[string]string{
		"/v1/feeds/query": `{"viewer":"ann"}`,
		"/v1/activities":  `{"actor":"ann"}`,
		"/v1/follows":     `{"follower":"ann","entity":"x"}`,
		"/v1/heartbeats":  `{"member":"ann"}`,
	}
	for route, item := range document.Paths.Map() {
		path := strings.Replace(route, "connections/{id}", "connections/"+connection, 1)
		path = pathParameter.ReplaceAllString(path, "ann") + query
		for method := range item.Operations() {
			for name, caller := range callers {
				status := caller.status(method, path, bodies[route])
				got := admitted
				if status == http.StatusUnauthorized || status == http.StatusForbidden {
					got = status
				}
				if want := refusalOf(name, scopeOf(method, route)); got != want {
					t.Errorf("%s %s by %s: got %d, want %d", method, route, name, status, want)
				}
			}
		}
	}
	for call := range strings.FieldsSeq("relations search await stream history presence") {
		path := "/internal/v1/" + call
		equal(t, http.StatusUnauthorized, callers["nobody"].status("POST", path, ""))
		equal(t, http.StatusForbidden, callers["mallory"].status("POST", path, ""))
		equal(t, http.StatusForbidden, callers["admin"].status("POST", path, ""))
	}
	equal(t, http.StatusForbidden, callers["publish"].status("POST", "/internal/v1/peer-events", ""))
}

func TestAViewerReadsHearsAndActsOnlyAsTheirTokenSays(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t)
	ann := s.asViewer("ann",
		"--topics", "room:*,presence:bob",
		"--publish", "room:1,feed:*",
		"--about", "room:*",
		"--viewer-data", `{"country":"de","tier":"gold"}`)
	ann.call(http.StatusOK, "PUT", "/v1/follows/ann/bob?wait=true", "")
	s.post("activities",
		`{"id":"german","actor":"bob","countries":["DE"],"tier":"gold","time":3}`,
		`{"id":"french","actor":"bob","countries":["FR"]}`,
		`{"id":"private","actor":"bob","visibility":"private"}`,
		`{"id":"open","actor":"bob","visibility":"followers","time":2}`)
	ann.expect("/v1/feeds/ann", "german", "open")
	ann.expect("/v1/timelines/bob?filter=attrs.tier==viewer.tier", "german")
	s.asViewer("cat").expect("/v1/timelines/bob")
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
	asking := s.asViewer("cat", "--follow", "")
	equal(t, http.StatusForbidden, asking.status("PUT", "/v1/follows/cat/bob", ""))
	equal(t, http.StatusForbidden, asking.status("POST", "/v1/follows", `{"follower":"cat","entity":"bob"}`))
	equal(t, http.StatusAccepted, asking.status("PUT", "/v1/blocks/cat/bob", ""))
	s.sync()
	s.expect("/v1/timelines/ann?filter=id=='half'")

	t.Log("Only a stream takes a cookie or a parameter, and neither is logged.")
	nobody := s.withCredential("")
	cookie := "tideline_token=" + ann.Token
	equal(t, http.StatusOK, nobody.status("GET", "/v1/stream?token="+ann.Token, ""))
	equal(t, http.StatusOK, nobody.status("GET", "/v1/stream", "", "Cookie", cookie))
	equal(t, http.StatusUnauthorized, nobody.status("GET", "/v1/feeds/ann?token="+ann.Token, ""))
	equal(t, http.StatusUnauthorized, nobody.status("PUT", "/v1/follows/ann/x", "", "Cookie", cookie))
	logged := s.Output() + s.get("/metrics")
	if strings.Contains(logged, ann.Token) || strings.Contains(logged, keyFor("")) {
		t.Error("a credential was logged")
	}
}

func TestAConnectionIsItsViewersOwnOnEveryNodeAndEndsWithItsToken(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t, onlyRoles("dispatcher,frontend"))
	other := s.add("other", append(authFlags(), "--roles=frontend")...)
	ann := s.asViewer("ann", "--topics", "secret,open")
	l := ann.listen(topics())
	path := "/v1/connections/" + l.connection + "/topics/"
	impostor := other.asViewer("mallory", "--topics", "*")
	impostor.call(http.StatusForbidden, "PUT", path+"open", "", "Tideline-Member", "ann")
	other.call(http.StatusForbidden, "PUT", path+"beyond-her-token", "")
	other.withCredential(ann.Token).call(http.StatusNoContent, "PUT", path+"secret", "")
	s.publish("secret", "1")
	l.expect("secret 1")

	t.Log("Her last id brings another viewer none of her topics.")
	resumed := client.Subscription{Topics: []string{"open"}, LastID: l.lastID}
	thief := other.asViewer("mallory", "--topics", "open").listen(resumed)
	s.publish("secret", "2")
	l.expect("secret 2")
	s.publish("open", "3")
	thief.expect("open 3")

	t.Log("A viewer has only so many streams.")
	greedy := s.asViewer("greedy")
	for range 100 {
		greedy.listen(topics())
	}
	contains(t, greedy.call(http.StatusTooManyRequests, "GET", "/v1/stream", ""), "may hold 100 streams")

	t.Log("A stream ends when its token does.")
	var heard string
	// On a busy machine a token may expire before its stream has opened. Then the next one lasts longer.
	for seconds := 3; seconds < 100 && !strings.HasPrefix(heard, "connected"); seconds *= 2 {
		heard = s.asViewer("brief", "--ttl", fmt.Sprint(seconds, "s")).hearToTheEnd()
	}
	contains(t, heard, "connected, 401", "token is expired")
	s.awaitAtLeast(1, "tideline_stream_closed_total", `reason="expired"`)
	equal(t, 1, s.metric("tideline_stream_closed_total", `reason="expired"`))
}

// hearToTheEnd returns the kinds of all messages of a stream, and then the refusal that ended it.
func (s *server) hearToTheEnd() string {
	var heard []string
	for message, err := range s.Client().Stream(s.t.Context(), topics()) {
		if refusal, ok := errors.AsType[*client.Error](err); ok {
			heard = append(heard, fmt.Sprint(refusal.Status, " ", refusal))
		} else {
			heard = append(heard, string(message.Kind))
		}
	}
	return strings.Join(heard, ", ")
}
