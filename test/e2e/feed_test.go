package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/client"
)

func TestAFeedHoldsExactlyWhatTheViewerFollows(t *testing.T) {
	s := shared(t)
	s.follow("a:viewer", "a:ann", "a:firm", "a:silent")
	s.post("activities",
		`{"id":"1","actor":"a:ann","time":"2026-01-02T04:04:05.678+01:00","object":"article:9",`+
			`"attrs":{"text":"Hi <b>"},"lang":"en"}`,
		`{"id":"2","actor":"a:stranger","verb":"share","time":"2026-01-03T00:00:00Z","about":["a:firm"]}`,
		`{"id":"3","actor":"a:stranger","time":"2026-01-04T00:00:00Z"}`,
		`{"id":"4","actor":"a:viewer","time":"2026-01-05T00:00:00Z"}`,
		`{"id":"5","actor":"a:ann","verb":"like","time":"2026-01-06T00:00:00Z","about":["a:firm","a:ann"]}`,
	)
	s.expect("/v1/feeds/a:viewer", "5", "2", "1")
	s.expect("/v1/feeds/a:viewer?limit=1", "5", "2", "1")
	s.expect("/v1/feeds/a:viewer?verbs=post,share", "2", "1")
	s.expect("/v1/feeds/a:viewer?since=2026-01-03T00:00:00Z&until=2026-01-06T00:00:00Z", "2")
	s.expect("/v1/timelines/a:firm", "5", "2")
	s.expect("/v1/feeds/a:nobody")

	const item = `{"id":"1","actor":"a:ann","verb":"post","time":"2026-01-02T03:04:05.678Z","object":"article:9",` +
		`"visibility":"public","attrs":{"lang":"en","text":"Hi <b>"}}`
	const answer = `{"items":[` + item + `],"next":null,"partial":false,"model":"newest"}` + "\n"
	equal(t, answer, s.get("/v1/feeds/a:viewer?verbs=post&limit=1"))

	page := s.query("/v1/feeds/query", `{"entities":["a:stranger","a:viewer"],"limit":2}`)
	equal(t, []string{"4", "3"}, ids(page.Items))
	page = s.query("/v1/feeds/query", fmt.Sprintf(`{"entities":["a:stranger","a:viewer"],"cursor":%q}`, *page.Next))
	equal(t, []string{"2"}, ids(page.Items))
}

func TestHundredsWithOneTimestampEachComeOnce(t *testing.T) {
	s := shared(t)
	s.follow("b:viewer", "b:0", "b:1", "b:2")
	var lines, want []string
	for i := range 500 {
		const layout = `{"id":"%d","actor":"b:%d","verb":"v%d","about":"b:0","time":1700000000000}`
		lines = append(lines, fmt.Sprintf(layout, i, i%3, i%2))
		want = append(want, fmt.Sprint(i))
	}
	s.post("activities", lines...)
	bySevens := ids(s.items("/v1/feeds/b:viewer?limit=7"))
	s.expect("/v1/feeds/b:viewer", bySevens...)
	equal(t, sorted(want), sorted(bySevens))
}

func TestIdentityIsActorAndID(t *testing.T) {
	s := shared(t)
	s.follow("c:viewer", "c:ann", "9007199254740993123")
	s.post("activities",
		`{"id":1234567890123456789,"actor":"c:ann","object":"o","time":1700000000123}`,
		`{"id":1234567890123456789,"actor":9007199254740993123,"object":"o","time":1700000000123}`)
	s.expect("/v1/feeds/c:viewer", "1234567890123456789", "1234567890123456789")
}

func TestAnEditMovesTheActivity(t *testing.T) {
	s := shared(t)
	s.post("activities",
		`{"id":"anchor","actor":"d:ann","time":2000}`,
		`{"id":"moved","actor":"d:ann","time":3000,"about":["d:old","d:kept"],"text":"first"}`)
	s.expect("/v1/timelines/d:old", "moved")
	s.post("activities",
		`{"id":"moved","actor":"d:ann","verb":"share","time":1000,"about":["d:kept","d:new"],"text":"second"}`)
	s.expect("/v1/timelines/d:ann", "anchor", "moved")
	s.expect("/v1/timelines/d:ann?verbs=post", "anchor")
	s.expect("/v1/timelines/d:old")
	s.expect("/v1/timelines/d:new", "moved")
	equal(t, s.items("/v1/timelines/d:new"), s.items("/v1/timelines/d:kept"))

	s.post("activities", `{"id":"moved","actor":"d:ann","time":1000,"about":["d:old"]}`)
	s.expect("/v1/timelines/d:old", "moved")
	s.expect("/v1/timelines/d:new")
}

func TestDeletesAndUnfollowsShowInTheNextRead(t *testing.T) {
	s := shared(t)
	ann := url.PathEscape("e:ann/ü")
	s.call(http.StatusOK, "PUT", "/v1/follows/e:viewer/"+ann+"?wait=true", "")
	s.post("activities", `{"id":"a/1","actor":"e:ann/ü","about":"e:firm"}`, `{"id":"a/2","actor":"e:ann/ü"}`)
	s.expect("/v1/feeds/e:viewer", "a/2", "a/1")
	s.call(http.StatusOK, "DELETE", "/v1/activities/"+ann+"/a%2F1?wait=true", "")
	s.expect("/v1/feeds/e:viewer", "a/2")
	s.expect("/v1/timelines/e:firm")
	s.call(http.StatusOK, "DELETE", "/v1/follows/e:viewer/"+ann+"?wait=true", "")
	s.expect("/v1/feeds/e:viewer")
	s.call(http.StatusAccepted, "PUT", "/v1/follows/e:viewer/"+ann, "")
	s.sync()
	s.expect("/v1/feeds/e:viewer", "a/2")
}

func TestALateActivitySitsAtItsOwnTime(t *testing.T) {
	s := shared(t)
	daysAgo := func(id string, days int) string {
		return fmt.Sprintf(`{"id":%q,"actor":"f:ann","time":%d}`, id, time.Now().AddDate(0, 0, -days).Unix())
	}
	s.post("activities", daysAgo("old", 9), daysAgo("new", 1))
	s.post("activities", daysAgo("late", 4))
	s.expect("/v1/timelines/f:ann", "new", "late", "old")
}

func TestHTTPMakesAnID(t *testing.T) {
	s := shared(t)
	answer := s.call(http.StatusOK, "POST", "/v1/activities?wait=true", "{\n  \"actor\": \"g:ann\"\n}")
	receipt := decode[struct{ ID string }](t, answer)
	s.expect("/v1/timelines/g:ann", receipt.ID)
}

func TestFiftyThousandFollows(t *testing.T) {
	s := shared(t)
	s.follow("h:viewer", repeat(50_000, func(i int) string { return fmt.Sprint("h:", i) })...)
	s.post("activities", `{"id":"first","actor":"h:0"}`, `{"id":"last","actor":"h:49999"}`)
	s.expect("/v1/feeds/h:viewer", "last", "first")
}

func TestABadRecordCostsOnlyItself(t *testing.T) {
	s := shared(t)
	type answer struct {
		Accepted, Refused int
		Errors            []struct {
			Line  int
			Field string
		}
	}
	lines := []string{
		`{"id":"1","actor":"i:ann"}`,
		`{"id":"2"}`,
		`{"id":"3","actor":"i:ann","time":"2200-01-01T00:00:00Z"}`,
		`{"id":"4","actor":"i:ann","text":"` + strings.Repeat("x", 300_000) + `"}`,
		`{"id":"5","actor":"i:ann"}`,
	}
	want := decode[answer](t, `{"accepted":2,"refused":3,
		"errors":[{"line":2,"field":"actor"},{"line":3,"field":"time"},{"line":4}]}`)
	for _, body := range []string{strings.Join(lines, "\n"), "[" + strings.Join(lines, ",\n") + "]"} {
		equal(t, want, decode[answer](t, s.call(http.StatusBadRequest, "POST", "/v1/activities?wait=true", body)))
		s.expect("/v1/timelines/i:ann", "5", "1")
	}
}

func TestProblemsNameTheFieldAndTheCause(t *testing.T) {
	s := shared(t)
	for _, c := range []struct {
		status                            int
		method, path, body, field, detail string
	}{
		{400, "GET", "/v1/feeds/v?limit=201", "", "limit", "from 1 to 200"},
		{400, "GET", "/v1/feeds/v?cursor=AoC4k4fl4Zi5", "", "cursor", "not one that this server gave out"},
		{400, "GET", "/v1/feeds/v?since=yesterday", "", "since", "RFC 3339"},
		{400, "GET", "/v1/feeds/v?model=best", "", "model", "no model"},
		{400, "GET", "/v1/feeds/v?verbs=%zz", "", "", "malformed"},
		{400, "GET", "/v1/feeds/" + strings.Repeat("v", 513), "", "viewer", "the limit is 512"},
		{400, "POST", "/v1/feeds/query", `{}`, "entities", "is required"},
		{400, "POST", "/v1/feeds/query", `{"entites":["a"]}`, "entites", "is not a field"},
		{400, "POST", "/v1/activities", ``, "", "empty"},
		{400, "POST", "/v1/activities", "[{\"actor\":\"j\"},\n{\"actor\"]", "", "line 2: invalid JSON"},
		{400, "POST", "/v1/activities?wait=perhaps", `{"actor":"j"}`, "wait", "true or false"},
		{400, "POST", "/v1/follows", `{"follower":"j"}`, "entity", "is required"},
		{413, "POST", "/v1/follows", strings.Repeat("{}\n", 100_001), "", "more than 100000 records"},
		{404, "GET", "/v1/feed/v", "", "", "no such route"},
		{405, "GET", "/v1/sync", "", "", "takes POST"},
	} {
		problem := decode[client.Error](t, s.call(c.status, c.method, c.path, c.body))
		equal(t, c.field, problem.Field)
		contains(t, problem.Detail, c.detail)
	}
	s.sync()
	s.expect("/v1/timelines/j")
}

func TestOnlyAModeratorSeesAndDeletesWhatIsHidden(t *testing.T) {
	t.Parallel()
	s := startWithAuth(t)
	for _, actor := range []string{"ann", "bob"} {
		s.post("activities",
			fmt.Sprintf(`{"id":"1","actor":%q,"time":1,"about":"club"}`, actor),
			fmt.Sprintf(`{"id":"2","actor":%q,"time":2,"about":"club","visibility":"private"}`, actor),
			fmt.Sprintf(`{"id":"3","actor":%q,"time":3,"about":"club","countries":["DE"]}`, actor))
		s.post("follows", fmt.Sprintf(`{"follower":%q,"entity":%[1]q,"relation":"mute"}`, actor))
	}
	s.post("follows", `{"follower":"eve","entity":"club"}`, `{"follower":"ann","entity":"eve","relation":"block"}`)
	read := func(path, query string) []string { return ids(s.query(path, query).Items) }
	all := []string{"3", "3", "2", "2", "1", "1"}
	equal(t, all, read("/v1/admin/feeds/query", `{"entities":["club"]}`))
	equal(t, all, read("/v1/admin/feeds/query", `{"viewer":"eve"}`))
	equal(t, []string{"1"}, read("/v1/feeds/query", `{"viewer":"eve"}`))
	s.withCredential(keyFor("the-rest")).call(http.StatusForbidden, "POST", "/v1/admin/feeds/query", `{"viewer":"eve"}`)

	for actor, scope := range map[string]string{"ann": "admin", "bob": "the-rest"} {
		stdout, stderr, _ := command(t, "", "admin", "delete", actor, "--all", "--yes",
			"--url", s.URL, "--token", keyFor(scope))
		equal(t, "Deleted 3 activities.\n", stdout+stderr)
	}
	equal(t, nil, read("/v1/admin/feeds/query", `{"entities":["club"]}`))
}

func TestAPageOfLargeActivitiesIsShortAndGoesOn(t *testing.T) {
	s := shared(t)
	now := time.Now().UnixMilli()
	var lines, want []string
	for i := range 20 {
		lines = append(lines, fmt.Sprintf(`{"id":"%d","actor":"large:ann","time":%d,"text":%q}`,
			i, now-int64(i)*1000, strings.Repeat("a", 250_000)))
		want = append(want, fmt.Sprint(i))
	}
	s.post("activities", lines...)
	for _, model := range []string{"newest", "relevance"} {
		path := "/v1/timelines/large:ann?limit=200&model=" + model
		if page := s.page(path); len(page.Items) > 16 {
			t.Errorf("%s: the first page has %d items", model, len(page.Items))
		}
		s.expect(path, want...)
	}
}
