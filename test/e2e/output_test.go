package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"
)

// unprintable are a C1 control, DEL, three marks that reorder text, and a line separator.
const unprintable = "\u009b\u007f\u202e\u2066\u061c\u2028"

func TestJSONOutputAndLogsEscapeWhatATerminalActsOn(t *testing.T) {
	s := shared(t)
	const (
		text   = "é👩\u200d💻" + unprintable
		viewer = "escaped:" + unprintable
	)
	s.post("follows", `{"follower":"`+viewer+`","entity":"escaped:ann"}`)
	s.post("activities", `{"actor":"escaped:ann","id":"`+text+`","text":"`+text+`"}`)
	s.call(http.StatusOK, "PUT", "/v1/models/escaped",
		`{"description":"`+text+`","features":[{"name":"one","expr":"1","weight":1}]}`)
	defer s.runCommand("model", "delete", "escaped")
	until := time.Now().Add(time.Hour).Format(time.RFC3339)
	s.call(http.StatusOK, "PUT", "/v1/traces/escaped", fmt.Sprintf(`{"viewer":"%s","until":%q}`, viewer, until))
	defer s.status("DELETE", "/v1/traces/escaped", "")

	for _, args := range [][]string{
		{"feed", viewer, "--json"},
		{"feed", viewer, "--json", "--all"},
		{"feed", viewer},
		{"admin", "timeline", "escaped:ann", "--json"},
		{"model", "list", "--json"},
		{"model", "show", "escaped"},
		{"import", "activities", "-", "--dry-run", "--json"},
	} {
		stdout, stderr, code := command(t, `{"actor":"`+text+`"}`, append(args, "--url", s.URL)...)
		if code != 0 || strings.ContainsAny(stdout+stderr, unprintable) {
			t.Errorf("%q exited with %d, and printed %+q", args, code, stdout+stderr)
		}
		contains(t, stdout, "é👩\u200d💻"+`\u009b`)
	}
	shown := decode[struct{ Description string }](t, s.runCommand("model", "show", "escaped"))
	equal(t, text, shown.Description)

	s.await("the trace in the log", func() bool {
		s.page("/v1/feeds/" + url.PathEscape(viewer))
		return strings.Contains(s.Output(), `"viewer":"escaped:`)
	})
	contains(t, s.Output(), `"viewer":"escaped:\u009b\u007f\u202e\u2066\u061c\u2028"`)
}

func TestVerifyFailsWithNoBackupsAndCommandsWaitOutARateLimit(t *testing.T) {
	t.Parallel()
	const key = "a-key-with-a-low-rate"
	s := startServer(t, "--backup="+t.TempDir(), "--backup-every=0", "--api-keys=admin:"+key, "--api-key-rate=2",
		"--cluster-key="+clusterKey).withCredential(key)
	for _, format := range []string{"--json=false", "--json"} {
		_, stderr, code := command(t, "", "admin", "verify", format, "--url", s.URL, "--token", key)
		equal(t, 1, code)
		contains(t, stderr, "no backup", "tideline admin backup")
	}

	s.await("a request to be refused", func() bool {
		for range 20 {
			if status := s.status("GET", "/v1/models", ""); status == http.StatusTooManyRequests {
				return true
			}
		}
		return false
	})
	equal(t, "[]\n", s.runCommand("admin", "backups", "--json"))
}
