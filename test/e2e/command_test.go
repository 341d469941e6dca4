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
		"q:1,q:2,1254192988,a2q\nq:2,q:3,1254194656,c2a\nq:2,q:3,1254194656,c2a\nq:2,q:1,never,c2a\nq:2,\x1b[2J,1254206196,c2q\n")
	for range 2 {
		out, _, code := command(t, "", "import", "follows", file, "--map", "follower=actor,entity=target", "--url", s.URL)
		equal(t, []any{"5 rows read, 0 refused\n", 0}, []any{out, code})
		out, errs, code := command(t, "", "import", "activities", file, "--map", "time=unix_time,verb=kind,object=target", "--url", s.URL)
		equal(t, []any{"5 rows read, 1 refused\n", 3}, []any{out, code})
		contains(t, errs, `events.csv line 5: time: "never" is not a time`)

		out, _, _ = command(t, "", "feed", "q:1", "--url", s.URL)
		equal(t, strings.Fields(`2009-09-29T06:36:36Z q:2 c2q \x1b[2J 2009-09-29T03:24:16Z q:2 c2a q:3`), strings.Fields(out))
	}
	out, _, _ := command(t, "", "feed", "q:1", "--url", s.URL, "--json", "--limit", "1")
	if page := decode[client.Page](t, out); len(page.Items) != 1 || page.Next == nil {
		t.Errorf("got %s", out)
	}
	out, _, _ = command(t, `{"who":"q:2","id":"piped"}`, "import", "activities", "-", "--map", "actor=who", "--url", s.URL, "--json")
	equal(t, `{"read":1,"refused":0}`+"\n", out)
	out, _, _ = command(t, "", "feed", "q:1", "--url", s.URL, "--json", "--all")
	equal(t, 3, strings.Count(out, "\n"))
}

func TestMistakesGetOneLineThatSaysWhatToDo(t *testing.T) {
	s := shared(t)
	nobody, err := testbed.FreeAddress()
	must(t, err)
	data := "--data=" + t.TempDir()
	for _, c := range []struct {
		args []string
		code int
		want string
	}{
		{[]string{"serve", "--data", s.data}, 1, "another process is using the data folder"},
		{[]string{"serve", data, "--listen", strings.TrimPrefix(s.URL, "http://")}, 1, "choose another --listen"},
		{[]string{"serve", data, "--config", writeFile(t, "c.yaml", "memory: 1GiB\nlistn: x")}, 2, `line 2: there is no setting "listn", did you mean "listen"`},
		{[]string{"serve", data, "--roles", "indexr"}, 2, `there is no role "indexr"`},
		{[]string{"serve", data, "--memory", "lots"}, 2, "want a size such as 512MiB"},
		{[]string{"serve", data, "--listen", "0.0.0.0:0"}, 2, "configure auth with --api-keys, or pass --insecure"},
		{[]string{"serve", data, "--kafka-listen", ":0", "--jwt-secret", jwtSecret}, 2, "set --kafka-user and --kafka-password, or pass --insecure"},
		{[]string{"serve", data, "--kafka", nobody, "--jwt-secret", jwtSecret}, 2, "give every node the same --cluster-key"},
		{[]string{"serve", data, "--api-keys", "read:short"}, 2, "entry 1: want SCOPE+SCOPE:KEY"},
		{[]string{"serve", data, "--config", writeFile(t, "c.yaml", "sources:\n- topic: t\n  into: posts")}, 2, "the source at line 2: into: want one of"},
		{[]string{"import", "activities", writeFile(t, "f.csv", "actor,time\na,1/2/2025"), "--dry-run"}, 1, "f.csv line 2: time: \"1/2/2025\" could be 1 February 2025 or 2 January 2025; pass --date-order dmy or mdy"},
		{[]string{"feed"}, 2, "see tideline feed --help"},
		{[]string{"feed", "v", "--url", "http://" + nobody}, 1, "start one with tideline serve"},
		{[]string{"import", "follows", writeFile(t, "f.csv", "a,b\n"), "--url", s.URL}, 1, "pass --map follower=COLUMN"},
	} {
		_, errs, code := command(t, "", c.args...)
		equal(t, []int{c.code, 1}, []int{code, strings.Count(errs, "\n")})
		contains(t, errs, c.want)
	}
}

func TestAFlagBeatsAVariableWhichBeatsTheFile(t *testing.T) {
	s := shared(t)
	s.follow("r:viewer", "r:ann")
	s.post("activities", `{"actor":"r:ann"}`, `{"actor":"r:ann"}`, `{"actor":"r:ann"}`, `{"actor":"r:ann","verb":"like"}`)
	lines := func(flags ...string) int {
		out, _, _ := command(t, "", append([]string{"feed", "r:viewer"}, flags...)...)
		return strings.Count(out, "post")
	}
	t.Setenv("TIDELINE_CONFIG", writeFile(t, "c.yaml", "url: "+s.URL+"\nlimit: 1\nverbs: [post, share]\nmemory: 2GiB"))
	equal(t, 1, lines())
	t.Setenv("TIDELINE_LIMIT", "2")
	equal(t, 2, lines())
	equal(t, 3, lines("--limit=3"))
}

func TestTheDemoPrintsAFeed(t *testing.T) {
	s, err := testbed.Serve(binary, "demo", "--data="+t.TempDir())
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
