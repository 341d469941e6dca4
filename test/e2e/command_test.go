package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
)

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestImportTwiceThenReadTheFeed(t *testing.T) {
	s := shared(t)
	file := writeFile(t, "events.csv", "actor,target,unix_time,kind\n"+
		"q:1,q:2,1254192988,a2q\n"+
		"q:2,q:3,1254194656,c2a\n"+
		"q:2,q:3,1254194656,c2a\n"+
		"q:2,q:1,never,c2a\n"+
		"q:2,\x1b[2J,1254206196,c2q\n")
	for range 2 {
		out := s.runCommand("import", "follows", file, "--map", "follower=actor,entity=target")
		equal(t, "5 rows read, 0 refused\n", out)
		const columns = "time=unix_time,verb=kind,object=target"
		out, errs, code := command(t, "", "import", "activities", file, "--map", columns, "--url", s.URL)
		equal(t, "5 rows read, 1 refused\n", out)
		equal(t, 3, code)
		contains(t, errs, `events.csv line 5: time: "never" is not a time`)

		const feed = `2009-09-29T06:36:36Z q:2 c2q \x1b[2J 2009-09-29T03:24:16Z q:2 c2a q:3`
		equal(t, strings.Fields(feed), strings.Fields(s.runCommand("feed", "q:1")))
	}
	out := s.runCommand("feed", "q:1", "--json", "--limit", "1")
	if page := decode[client.Page](t, out); len(page.Items) != 1 || page.Next == nil {
		t.Errorf("got %s", out)
	}
	const piped = `{"who":"q:2","id":"piped"}`
	out, _, _ = command(t, piped, "import", "activities", "-", "--map", "actor=who", "--url", s.URL, "--json")
	equal(t, `{"read":1,"refused":0}`+"\n", out)
	equal(t, 3, strings.Count(s.runCommand("feed", "q:1", "--json", "--all"), "\n"))
}

func TestMistakesGetOneLineThatSaysWhatToDo(t *testing.T) {
	s := shared(t)
	nobody, err := testbed.FreeAddress()
	must(t, err)
	data := "--data=" + t.TempDir()
	expect := func(wantCode int, phrase string, args ...string) {
		t.Helper()
		_, stderr, code := command(t, "", args...)
		equal(t, wantCode, code)
		equal(t, 1, strings.Count(stderr, "\n"))
		contains(t, stderr, phrase)
	}
	expect(1, "another process is using the data folder", "serve", "--data", s.data)
	expect(1, "choose another --listen", "serve", data, "--listen", s.address())
	expect(2, `line 2: there is no setting "listn", did you mean "listen"`,
		"serve", data, "--config", writeFile(t, "c.yaml", "memory: 1GiB\nlistn: x"))
	expect(2, `there is no role "indexr"`, "serve", data, "--roles", "indexr")
	expect(2, "want a size such as 512MiB", "serve", data, "--memory", "lots")
	expect(2, "configure auth with --api-keys, or pass --insecure", "serve", data, "--listen", "0.0.0.0:0")
	expect(2, "set --kafka-user and --kafka-password, or pass --insecure",
		"serve", data, "--kafka-listen", ":0", "--jwt-secret", jwtSecret)
	expect(2, "give every node the same --cluster-key", "serve", data, "--kafka", nobody, "--jwt-secret", jwtSecret)
	expect(2, "entry 1: want SCOPE+SCOPE:KEY", "serve", data, "--api-keys", "read:short")
	expect(2, "the source at line 2: into: want one of",
		"serve", data, "--config", writeFile(t, "c.yaml", "sources:\n- topic: t\n  into: posts"))
	expect(1, `f.csv line 2: time: "1/2/2025" could be 1 February 2025 or 2 January 2025; pass --date-order dmy or mdy`,
		"import", "activities", writeFile(t, "f.csv", "actor,time\na,1/2/2025"), "--dry-run")
	expect(2, "see tideline feed --help", "feed")
	expect(1, "start one with tideline serve", "feed", "v", "--url", "http://"+nobody)
	expect(1, "pass --map follower=COLUMN", "import", "follows", writeFile(t, "f.csv", "a,b\n"), "--url", s.URL)
}

func TestAFlagBeatsAVariableWhichBeatsTheFile(t *testing.T) {
	s := shared(t)
	s.follow("r:viewer", "r:ann")
	const post = `{"actor":"r:ann"}`
	s.post("activities", post, post, post, `{"actor":"r:ann","verb":"like"}`)
	lines := func(flags ...string) int {
		out, _, _ := command(t, "", append([]string{"feed", "r:viewer"}, flags...)...)
		return strings.Count(out, "post")
	}
	config := "url: " + s.URL + "\nlimit: 1\nverbs: [post, share]\nmemory: 2GiB"
	t.Setenv("TIDELINE_CONFIG", writeFile(t, "c.yaml", config))
	equal(t, 1, lines())
	t.Setenv("TIDELINE_LIMIT", "2")
	equal(t, 2, lines())
	equal(t, 3, lines("--limit=3"))
}

func TestTheDemoPrintsAFeed(t *testing.T) {
	t.Parallel()
	s, err := testbed.Serve(binary, "demo", "--data="+t.TempDir(), "--index-timeout=30s")
	must(t, err)
	defer s.Kill()
	must(t, s.Await(func() error {
		if !strings.Contains(s.Output(), s.URL+"/demo") {
			return errors.New("the demo has printed no feed")
		}
		return nil
	}))
	equal(t, 5, strings.Count(s.Output(), "  post  "))
	must(t, s.Stop())
}
