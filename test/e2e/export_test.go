package e2e

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// awkward are names that an importer might take for something else, trim, or escape.
var awkward = []string{
	"ann", "Ann", " padded ", "007", "1.5E+11", "12345678901234567890", "null", "id", "time", "a,b;c", `"quoted"`,
	`back\slash`, "line\nbreak", "\ufeffmark", "sep\u2028arator", "\u009b", "<&>", "日本語", "😀", "[1]", "#hash",
}

// A generator makes records of every shape, the same on each run.
type generator struct {
	*rand.Rand
	t *testing.T
}

func oneOf[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) name() string { return oneOf(g, awkward...) }

// lines returns n records, each without its members that are nil.
func (g generator) lines(n int, next func() map[string]any) []string {
	return repeat(n, func(int) string {
		record := next()
		for name, value := range record {
			if value == nil {
				delete(record, name)
			}
		}
		line, err := json.Marshal(record)
		must(g.t, err)
		return string(line)
	})
}

func (g generator) activity() map[string]any {
	values := []string{"null", "1.0", "-0", "1e400", "12345678901234567890", `""`, `"\u0000"`, `[{"b":[],"a":{}}]`}
	times := []any{nil, 0, -1, 45750, 20260102, "1700-01-01T00:00:00Z", "2020-02-03T04:05:06.123456789+02:00"}
	value := json.RawMessage(oneOf(g, values...))
	return map[string]any{
		"actor":      g.name(),
		"id":         g.name(),
		"verb":       oneOf[any](g, nil, g.name()),
		"time":       oneOf(g, times...),
		"object":     oneOf[any](g, nil, g.name()),
		"about":      oneOf[any](g, nil, g.name(), []string{g.name(), g.name()}),
		"visibility": oneOf[any](g, nil, nil, "followers", "private"),
		"countries":  oneOf[any](g, nil, nil, []string{"de", "NO"}, "US"),
		"attrs":      oneOf[any](g, nil, map[string]any{g.name(): value, "": g.name(), "deleted": true}),
		"deleted":    g.IntN(10) == 0,
	}
}

func (g generator) follow() map[string]any {
	relation := oneOf(g, "follow", "follow", "follow", "follow", "mute", "block")
	return map[string]any{"follower": g.name(), "entity": g.name(), "relation": relation, "deleted": g.IntN(5) == 0}
}

func (g generator) features() map[string]any {
	values := make(map[string]any)
	for range oneOf(g, 1, 2, 60) {
		values[fmt.Sprint(g.name(), g.IntN(5))] = oneOf[any](g, nil, 0, 0.1, -3, 5e-324, 1.7e308)
	}
	return map[string]any{"entity": g.name(), "id": oneOf[any](g, nil, g.name()), "values": values}
}

// largest returns an activity of exactly the largest size, which leaves its id, time and all else to be filled in.
func largest(start, filler string) *kgo.Record {
	const end = `"}`
	room := validate.MaxRecordBytes - len(start) - len(end)
	text := strings.Repeat(filler, room/len(filler)) + strings.Repeat("x", room%len(filler))
	return &kgo.Record{Value: []byte(start + text + end)}
}

func TestAnExportImportsToTheSameData(t *testing.T) {
	t.Parallel()
	from := startServer(t)
	to := startServer(t)

	t.Log("An empty cluster's export imports too.")
	moveData(from, to)

	g := generator{Rand: rand.New(rand.NewPCG(720, 720)), t: t}
	from.post("activities", g.lines(300, g.activity)...)
	from.post("follows", g.lines(200, g.follow)...)
	from.post("features", g.lines(200, g.features)...)
	from.post("features", `{"entity":"ann","id":"early","values":{"likes":1}}`)
	separators := repeat(validate.MaxAbout, func(i int) string {
		return fmt.Sprint(`"`, i, strings.Repeat("\u2028", 170), `"`)
	})
	from.produce("activities",
		largest(`{"actor":"ann","text":"`, "x"),
		largest(`{"actor":7,"text":"`, "語"),
		largest(`{"actor":"ann","about":[`+strings.Join(separators, ",")+`],"text":"`, `\n`))
	from.call(http.StatusOK, "PUT", "/v1/models/varied", strings.Replace(varied, "window: 1h", "window: 600000h", 1))
	from.call(http.StatusOK, "PUT", "/v1/experiments/trial",
		`{"description":"\u009b","segment":"false","arms":[{"model":"varied"}]}`)
	from.call(http.StatusOK, "PUT", "/v1/flows/checkout", `{"timeout":"90s","objective":{"loss":0}}`)
	from.call(http.StatusAccepted, "POST", "/v1/heartbeats", `[{"member":"shy 😀","hidden":true},{"member":"open"},
		{"member":"back","hidden":true},{"member":"back","hidden":false}]`)

	saved := moveData(from, to)
	again := filepath.Join(t.TempDir(), "again")
	to.runCommand("export", again)
	equal(t, readExport(t, saved), readExport(t, again))

	t.Log("What the export left out would be missing from both of those, but not from what members see.")
	for _, s := range []*server{from, to} {
		s.post("activities", `{"id":"early","actor":"ann","time":5}`)
		later := generator{Rand: rand.New(rand.NewPCG(1, 1)), t: t}
		s.post("activities", later.lines(100, func() map[string]any { // Some of these have been deleted for good.
			return map[string]any{"actor": later.name(), "id": later.name(), "time": 6}
		})...)
	}
	for _, name := range append(awkward, "7") {
		path := url.PathEscape(name)
		viewer := url.QueryEscape(name)
		routes := []string{"/v1/feeds/" + path + "?country=DE", "/v1/timelines/" + path + "?viewer=" + viewer}
		for _, route := range routes {
			equal(t, from.itemsAsJSON(route), to.itemsAsJSON(route))
		}
	}
	to.call(http.StatusAccepted, "POST", "/v1/heartbeats", `[{"member":"shy 😀"},{"member":"back"}]`)
	must(t, to.Await(func() error {
		members, err := to.Client().Presence(t.Context(), "shy 😀", "back")
		if err != nil {
			return err
		}
		if !members["back"].Online {
			return fmt.Errorf("the heartbeats have had no effect: %v", members)
		}
		equal(t, schemas.Presence{}, members["shy 😀"])
		return nil
	}))
	equal(t, []string{`{"member":"shy 😀","hidden":true}`}, readExport(t, again)["presence.jsonl.gz"])
	_, stderr, _ := command(t, "", "export", saved, "--url", from.URL)
	contains(t, stderr, "is not empty")
}

func TestAnExportHasWhatLaggingRolesHoldOrHaveYetToRead(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--name=only", onlyRoles("partitioner,indexer,broker"), "--max-format-level=1")
	s.post("activities", `{"id":"1","actor":"ann"}`)
	s.call(http.StatusAccepted, "PUT", "/v1/presence/ann/hidden", "") // No presence node reads it.
	s.runAdmin("pause")
	s.call(http.StatusAccepted, "POST", "/v1/activities", `{"id":"2","actor":"ann"}`)
	for flag, note := range map[string]string{"--json=false": "only is not applying", "--node=only": ""} {
		stdout, stderr, _ := command(t, "", "export", t.TempDir(), flag, "--url", s.URL)
		contains(t, stdout+stderr, note, "Wrote 1 activities", "1 members who hide")
	}

	t.Log("While a partitioner may be of the first release, it is sent no record that it would refuse.")
	large := largest(`{"actor":"ann","text":"`, "x")
	contains(t, s.call(http.StatusBadRequest, "POST", "/v1/activities", string(large.Value)), "needs format level 2")
}

// itemsAsJSON gives strings, since comparing the largest attributes byte by byte takes seconds.
func (s *server) itemsAsJSON(route string) (lines []string) {
	for _, item := range s.items(route + "&limit=200") {
		line, err := json.Marshal(item)
		must(s.t, err)
		lines = append(lines, string(line))
	}
	return lines
}

// moveData follows the manual's steps for moving to another Kafka, and returns the folder of the export.
func moveData(from, to *server) (dir string) {
	dir = filepath.Join(from.t.TempDir(), "saved")
	from.runCommand("export", dir)
	for _, kind := range []string{"follows", "activities", "features", "presence"} {
		to.runCommand("import", kind, filepath.Join(dir, kind+".jsonl.gz"))
	}
	for _, kind := range []string{"model", "experiment", "flow"} {
		files, err := filepath.Glob(filepath.Join(dir, kind+"-*.json"))
		must(from.t, err)
		for _, file := range files {
			to.runCommand(kind, "put", file)
		}
	}
	return dir
}

// readExport returns the sorted lines of each file.
func readExport(t *testing.T, dir string) map[string][]string {
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := make(map[string][]string)
	for _, entry := range entries {
		text, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
		if strings.HasSuffix(entry.Name(), ".gz") {
			unzipped, err := gzip.NewReader(strings.NewReader(string(text)))
			must(t, err)
			text, err = io.ReadAll(unzipped)
			must(t, err)
		}
		files[entry.Name()] = slices.Sorted(strings.SplitSeq(strings.TrimSpace(string(text)), "\n"))
	}
	return files
}
