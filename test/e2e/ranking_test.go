package e2e

import (
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tideline-feed/tideline/client"
)

func ago(d time.Duration) int64 { return time.Now().Add(-d).UnixMilli() }

func TestFiltersReadFieldsFeaturesAndTheViewer(t *testing.T) {
	s := shared(t)
	s.follow("w:viewer", "w:ann")
	s.post("features", `{"entity":"w:ann","id":"de","values":{"likes":5}}`)
	s.post("activities",
		`{"id":"de","actor":"w:ann","lang":"de","time":1}`, `{"id":"en","actor":"w:ann","lang":"en","time":2}`)
	s.post("activities", repeat(3000, func(i int) string { return fmt.Sprintf(`{"id":"%d","actor":"w:ann"}`, i) })...)
	viewer := url.QueryEscape(`{"languages":["en","de"]}`)
	for _, model := range []string{"newest", "relevance"} {
		feed := "/v1/feeds/w:viewer?limit=1&model=" + model + "&viewer=" + viewer + "&filter="
		s.expect(feed+url.QueryEscape(`verb == "post" && attrs.lang in viewer.languages`), "en", "de")
		s.expect(feed+url.QueryEscape(`features.likes > 2`), "de")
		s.expect(feed + url.QueryEscape(`attrs.lang.size() == viewer.missing`))
	}
	mistyped := "/v1/feeds/w:viewer?filter=" + url.QueryEscape(`verb == 3`)
	problem := decode[client.Error](t, s.call(http.StatusBadRequest, "GET", mistyped, ""))
	equal(t, "filter", problem.Field)
	contains(t, problem.Detail, "line 1, column 6")
}

func TestVisibilityHoldsOnEveryRouteAndThroughAbout(t *testing.T) {
	s := shared(t)
	s.follow("v:viewer", "v:firm", "v:friend")
	s.post("activities",
		`{"about":"v:firm","id":"public","actor":"v:stranger"}`,
		`{"about":"v:firm","id":"their-followers","actor":"v:stranger","visibility":"followers"}`,
		`{"about":"v:firm","id":"our-followers","actor":"v:friend","visibility":"followers"}`,
		`{"about":"v:firm","id":"private","actor":"v:friend","visibility":"private"}`,
		`{"about":"v:firm","id":"own","actor":"v:viewer","visibility":"private"}`,
		`{"about":"v:firm","id":"germany","actor":"v:friend","countries":["de"]}`,
		`{"about":"v:firm","id":"muted","actor":"v:bore"}`,
		`{"about":"v:firm","id":"blocked","actor":"v:troll"}`,
		`{"about":"v:firm","id":"blocks-us","actor":"v:ex"}`)
	s.post("follows",
		`{"follower":"v:viewer","entity":"v:bore","relation":"mute"}`,
		`{"follower":"v:ex","entity":"v:viewer","relation":"block"}`)
	s.call(http.StatusOK, "PUT", "/v1/blocks/v:viewer/v:troll?wait=true", "")
	for _, model := range []string{"newest", "relevance"} {
		for _, route := range []string{"/v1/feeds/v:viewer?", "/v1/timelines/v:firm?viewer=v:viewer&"} {
			s.expect(route+"filter=true&model="+model, "own", "our-followers", "public")
			s.expect(route+"country=DE&model="+model, "germany", "own", "our-followers", "public")
		}
		page := s.query("/v1/feeds/query",
			`{"entities":["v:firm","v:troll"],"viewer":{"id":"v:viewer","country":"FR"},"model":"`+model+`"}`)
		equal(t, []string{"own", "our-followers", "public"}, ids(page.Items))
		s.expect("/v1/timelines/v:firm?model="+model, "blocks-us", "blocked", "muted", "public")
	}
	s.call(http.StatusOK, "DELETE", "/v1/mutes/v:viewer/v:bore?wait=true", "")
	s.expect("/v1/feeds/v:viewer", "muted", "own", "our-followers", "public")
}

func TestRelevanceWeighsRecencyEngagementAndAffinity(t *testing.T) {
	s := shared(t)
	s.follow("s:viewer", "s:ann", "s:bob", "s:firm")
	s.post("features", `{"entity":"s:stranger","id":"liked","values":{"likes":200,"comments":3}}`)
	s.post("activities",
		fmt.Sprintf(`{"id":"liked","actor":"s:stranger","about":"s:firm","time":%d}`, ago(48*time.Hour)),
		fmt.Sprintf(`{"id":"close","actor":"s:bob","time":%d}`, ago(5*time.Hour)),
		`{"id":"fresh","actor":"s:ann"}`, `{"id":"ancient","actor":"s:ann","time":1}`)
	s.expect("/v1/feeds/s:viewer?model=relevance", "liked", "fresh", "close", "ancient")
	affinity := url.QueryEscape(`{"s:bob":0.5}`)
	s.expect("/v1/feeds/s:viewer?model=relevance&affinity="+affinity, "liked", "close", "fresh", "ancient")

	best := s.page("/v1/feeds/s:viewer?model=relevance&explain=true").Items[0]
	equal(t, map[string]float64{"likes": 200, "comments": 3}, best.Features)
	sum := best.Explain.Bias
	shares := 0.0
	for _, f := range best.Explain.Features {
		sum += f.Contribution
		shares += f.Share
	}
	if want := 2*0.25 + 0.6*math.Log(201) + 0.9*math.Log(4); math.Abs(*best.Score-want) > 0.01 {
		t.Errorf("the score is %v, want %v, from %+v", *best.Score, want, best.Explain)
	}
	if math.Abs(sum-*best.Score) > 1e-9 || math.Abs(shares-1) > 1e-9 {
		t.Errorf("the parts of the score %v don't add up: %+v", *best.Score, best.Explain)
	}
	s.post("features", `{"entity":"s:stranger","id":"liked","values":{"likes":null,"comments":0}}`)
	s.expect("/v1/feeds/s:viewer?model=relevance", "fresh", "close", "liked", "ancient")
}

func TestRelevanceReachesTwentyThousandDeepAndPagesToTheEnd(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.follow("viewer", repeat(50, func(i int) string { return fmt.Sprint(i) })...)
	start := ago(time.Hour)
	s.post("activities", repeat(21_000, func(i int) string {
		return fmt.Sprintf(`{"id":"%d","actor":"%d","time":%d}`, i, i%50, start-int64(i))
	})...)
	s.post("features", `{"entity":"49","id":"19999","values":{"likes":9}}`)
	seen := make(map[string]bool)
	query := client.Query{Viewer: "viewer", Model: "relevance", Limit: 200}
	for item, err := range s.Client().Feed(t.Context(), query) {
		must(t, err)
		wrongFirst := len(seen) == 0 && item.ID != "19999"
		if wrongFirst || seen[item.ID] {
			t.Fatalf("item %d is %s", len(seen)+1, item.ID)
		}
		seen[item.ID] = true
		if len(seen) == 200 { // What has been shown sinks or rises, and so does what has not.
			s.post("features",
				`{"entity":"49","id":"19999","values":{"likes":0}}`,
				`{"entity":"7","id":"7","values":{"likes":5}}`,
				`{"entity":"0","id":"9000","values":{"likes":5}}`)
		}
	}
	equal(t, 21_000, len(seen))
}

func TestAnObjectComesOnceWithItsSharers(t *testing.T) {
	s := shared(t)
	sharers := repeat(60, func(i int) string { return fmt.Sprintf("t:%02d", i) })
	s.follow("t:viewer", sharers...)
	s.post("activities", repeat(5, func(i int) string {
		return fmt.Sprintf(`{"id":"own-%d","actor":"t:00","object":"%[1]d"}`, i)
	})...)
	s.post("activities", repeat(60, func(i int) string {
		visibility := ""
		if i == 58 {
			visibility = "private"
		}
		return fmt.Sprintf(`{"id":"share","actor":%q,"object":"article","visibility":%q}`, sharers[i], visibility)
	})...)
	page := s.page("/v1/feeds/t:viewer?model=relevance&limit=3")
	equal(t, []string{"share", "own-4", "own-3"}, ids(page.Items))
	slices.Reverse(sharers)
	equal(t, sharers[2:22], page.Items[0].AlsoSharedBy)
	s.expect("/v1/feeds/t:viewer?model=relevance&limit=2", "share", "own-4", "own-3", "own-2", "own-1", "own-0")
}

const varied = `name: varied
window: 1h
scorer: logistic
bias: -1
then: end
features:
  - {name: quality, expr: entity_features.quality, weight: 1, default: -1}
diversity:
  - {by: actor, max: 1, within: 2}
`

func TestAPublishedModelIsLiveAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.follow("viewer", "loud", "quiet")
	s.post("features", `{"entity":"loud","values":{"quality":1}}`)
	s.post("activities",
		`{"id":"outside","actor":"loud","time":1}`,
		`{"id":"quiet-1","actor":"quiet"}`,
		`{"id":"quiet-2","actor":"quiet"}`)
	s.post("activities", repeat(100, func(i int) string {
		return fmt.Sprintf(`{"id":"loud-%d","actor":"loud"}`, i)
	})...)

	stdout, stderr, _ := command(t, "", "model", "put", writeFile(t, "varied.yaml", varied), "--url", s.URL)
	equal(t, "The model varied is published.\n", stdout+stderr)
	check := func() {
		t.Helper()
		page := s.page("/v1/feeds/viewer?model=varied&limit=6")
		equal(t, []string{"loud-99", "quiet-2", "loud-98", "quiet-1", "loud-97", "loud-96"}, ids(page.Items))
		equal(t, 0.5, *page.Items[0].Score)
		equal(t, 102, len(s.items("/v1/feeds/viewer?model=varied&limit=30")))
	}
	check()
	s.stop()
	s.start()
	check()

	mistyped := strings.Replace(varied, "entity_features", "entity_feature", 1)
	contains(t, s.call(http.StatusBadRequest, "PUT", "/v1/models/varied", mistyped), "features[0].expr")
	check()
	contains(t, s.runCommand("model", "list"), "relevance", "varied")
	s.call(http.StatusNoContent, "DELETE", "/v1/models/varied", "")
	s.call(http.StatusNotFound, "GET", "/v1/models/varied", "")
	s.call(http.StatusBadRequest, "GET", "/v1/feeds/viewer?model=varied", "")
}

func TestAnExperimentAssignsItsSegmentAndReportsExposures(t *testing.T) {
	s := shared(t)
	s.post("activities", `{"id":"1","actor":"u:ann"}`, `{"id":"2","actor":"u:ann"}`)
	const experiment = `{"segment": "viewer.cohort == 'u'",
		"arms": [{"name": "control", "model": "newest"}, {"model": "u"}]}`
	contains(t, s.call(http.StatusBadRequest, "PUT", "/v1/experiments/u-test", experiment), "publish it first")
	s.call(http.StatusOK, "PUT", "/v1/models/u", `{"features": [{"name": "age", "expr": "hours(age)", "weight": 1}]}`)
	s.call(http.StatusOK, "PUT", "/v1/experiments/u-test", experiment)
	s.call(http.StatusConflict, "DELETE", "/v1/models/u", "")

	read := func(q client.Query) *client.Page {
		q.Entities = []string{"u:ann"}
		q.Limit = 1
		page, err := s.Client().Page(t.Context(), q)
		must(t, err)
		return page
	}
	cohort := map[string]any{"cohort": "u"}
	outcomes := make(map[string]bool)
	pages := make(map[string]*client.Page)
	for i := range 10 {
		viewer := fmt.Sprint("u:", i)
		page := read(client.Query{Viewer: viewer, ViewerData: cohort})
		pages[viewer] = page
		outcome := fmt.Sprint(page.Experiment, " ", page.Arm, " ", page.Model, " ", ids(page.Items))
		outcomes[outcome] = true
	}
	equal(t, map[string]bool{"u-test control newest [2]": true, "u-test u u [1]": true}, outcomes)
	equal(t, "", read(client.Query{Viewer: "u:0"}).Experiment)
	equal(t, "", read(client.Query{Viewer: "u:0", ViewerData: cohort, Model: "newest"}).Experiment)

	s.awaitAtLeast(10, "tideline_exposures_total", `outcome="written"`)
	equal(t, 10, s.metric("tideline_feed_seconds_count", `experiment="u-test"`))
	exposures := s.consume("exposures")
	equal(t, 10, len(exposures))
	for _, r := range exposures {
		page := pages[string(r.Key)]
		const layout = `"experiment":"u-test","arm":%q,"model":%q,"items":[{"actor":"u:ann","id":%q}]`
		contains(t, string(r.Value), fmt.Sprintf(layout, page.Arm, page.Model, page.Items[0].ID))
	}

	t.Log("A chain of pages keeps its model when the experiment ends.")
	s.call(http.StatusNoContent, "DELETE", "/v1/experiments/u-test", "")
	for viewer, first := range pages {
		second := read(client.Query{Viewer: viewer, ViewerData: cohort, Cursor: *first.Next})
		equal(t, first.Model, second.Model)
		equal(t, []string{"1", "2"}, sorted(append(ids(first.Items), ids(second.Items)...)))
	}
}

func TestAPageSaysWhatFailedOnEveryActivity(t *testing.T) {
	s := shared(t)
	s.follow("warn:viewer", "warn:ann")
	s.post("activities", `{"id":"1","actor":"warn:ann","n":4,"owner":1234567890123456789}`,
		fmt.Sprintf(`{"id":"2","actor":"warn:ann","text":%q}`, strings.Repeat("a", 100_000)))
	s.call(http.StatusOK, "PUT", "/v1/models/warn",
		`{"features":[{"name":"even","expr":"attrs.n % 2 == 0","weight":1},
			{"name":"typo","expr":"attrs.m","weight":1}]}`)
	defer s.status("DELETE", "/v1/models/warn", "")
	filtered := func(filter string) client.Page {
		return s.page("/v1/feeds/warn:viewer?filter=" + url.QueryEscape(filter))
	}

	page := filtered(`attrs.n % 2 == 0`)
	equal(t, []string{"1"}, ids(page.Items))
	equal(t, nil, page.Warnings)
	equal(t, []client.Warning{{
		Code:   "expression_failed",
		Field:  "filter",
		Detail: "the filter failed on every activity that was read for this page, so they are left out: no such key: m",
	}}, filtered(`attrs.m == 1`).Warnings)

	page = filtered(`id == "1" || attrs.text.replace("a", attrs.text) != ""`)
	equal(t, []string{"1"}, ids(page.Items))
	equal(t, 1, len(page.Warnings))
	equal(t, "expression_too_costly", page.Warnings[0].Code)

	page = s.page("/v1/feeds/warn:viewer?model=warn")
	equal(t, 1.0, *page.Items[0].Score)
	equal(t, 1, len(page.Warnings))
	contains(t, page.Warnings[0].Detail, `the feature "typo" failed on every activity`, "no such key: m")

	for _, flags := range [][]string{nil, {"--all"}} {
		args := append([]string{"feed", "warn:viewer", "--url", s.URL, "--filter", "attrs.m == 1"}, flags...)
		_, stderr, _ := command(t, "", args...)
		contains(t, stderr, "Warning: the filter failed")
	}
	stdout, _, _ := command(t, "", "feed", "warn:viewer", "--url", s.URL, "--json",
		"--filter", "attrs.owner == viewer.owner", "--viewer-data", `{"owner":1234567890123456789}`)
	equal(t, []string{"1"}, ids(decode[client.Page](t, stdout).Items))
}
