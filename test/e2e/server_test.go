package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// A server is one tideline process, over its restarts, as one test sees it.
type server struct {
	*testbed.Server
	t      *testing.T
	data   string
	prefix string
	flags  []string
	guest  bool // The topics are another server's.
	https  *http.Client
	token  string
}

var serial atomic.Int32

// newServer returns a server with a data folder and topics of its own. It has not been started.
func newServer(t *testing.T, flags ...string) *server {
	n := serial.Add(1)
	s := &server{t: t, data: filepath.Join(scratch, fmt.Sprint("data-", n)), prefix: fmt.Sprintf("t%d.", n), flags: flags}
	if external != "" {
		s.flags = append(s.flags, "--kafka="+external)
	}
	return s
}

// startServer returns a ready server, which must stop cleanly when the test ends.
func startServer(t *testing.T, flags ...string) *server {
	s := newServer(t, flags...)
	t.Cleanup(s.cleanUp)
	s.start()
	return s
}

func (s *server) cleanUp() {
	if s.Server == nil {
		return
	}
	if !s.Exited() {
		s.stop()
	}
	if s.t.Failed() {
		s.t.Log(s.Output())
	}
	if external != "" && !s.guest {
		s.deleteTopics()
	}
}

func (s *server) try(flags ...string) (err error) {
	all := append([]string{"--data=" + s.data, "--topic-prefix=" + s.prefix}, s.flags...)
	s.Server, err = testbed.Serve(binary, "serve", append(all, flags...)...)
	if err == nil {
		s.HTTP = s.https
		s.Token = s.token
	}
	return err
}

func (s *server) start(flags ...string) {
	s.t.Helper()
	must(s.t, s.try(flags...))
	must(s.t, s.AwaitReady())
}

func (s *server) stop() {
	s.t.Helper()
	if err := s.Stop(); err != nil {
		s.t.Errorf("stop: %v\n%s", err, s.Output())
	}
}

// mustRefuse checks that the server doesn't start, and says why.
func (s *server) mustRefuse(phrases ...string) {
	s.t.Helper()
	attempt := *s
	if attempt.try() == nil {
		attempt.Kill()
		s.t.Fatal("the server started")
	}
	contains(s.t, attempt.Output(), phrases...)
}

var sharedServer *server

// shared returns the server of the tests that need no more than entities of their own.
func shared(t *testing.T) *server {
	if sharedServer == nil {
		sharedServer = newServer(t, "--blob-size=600") // A few activities make many blobs.
		sharedServer.start()
	}
	s := *sharedServer
	s.t = t
	return &s
}

func stopShared() error {
	if sharedServer == nil || sharedServer.Server == nil {
		return nil
	}
	if err := sharedServer.Stop(); err != nil {
		return fmt.Errorf("stop the shared server: %w\n%s", err, sharedServer.Output())
	}
	return nil
}

// call sends a request, checks its answer against openapi.yaml and its status, and returns the body. Headers are pairs of a name and a value.
func (s *server) call(status int, method, path, body string, headers ...string) string {
	s.t.Helper()
	request := s.request(method, path, body, headers...)
	response, err := s.do(request)
	must(s.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	must(s.t, err)
	if response.StatusCode != status {
		s.t.Fatalf("%s %s: got %d, want %d: %s", method, path, response.StatusCode, status, answer)
	}
	checkAgainstSpec(s.t, request, response, answer)
	return string(answer)
}

func (s *server) request(method, path, body string, headers ...string) *http.Request {
	request, err := http.NewRequestWithContext(s.t.Context(), method, s.URL+path, strings.NewReader(body))
	must(s.t, err)
	if s.Token != "" {
		request.Header.Set("Authorization", "Bearer "+s.Token)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	if host := request.Header.Get("Host"); host != "" {
		request.Host = host
	}
	return request
}

func (s *server) do(request *http.Request) (*http.Response, error) {
	if s.HTTP != nil {
		return s.HTTP.Do(request)
	}
	return http.DefaultClient.Do(request)
}

// post writes JSON Lines and waits until they are readable.
func (s *server) post(kind string, lines ...string) {
	s.t.Helper()
	s.call(http.StatusOK, "POST", "/v1/"+kind+"?wait=true", strings.Join(lines, "\n"))
}

func (s *server) follow(viewer string, entities ...string) {
	s.t.Helper()
	var lines []string
	for _, e := range entities {
		lines = append(lines, fmt.Sprintf(`{"follower":%q,"entity":%q}`, viewer, e))
	}
	s.post("follows", lines...)
}

func (s *server) sync() {
	s.t.Helper()
	s.call(http.StatusOK, "POST", "/v1/sync?timeout=3m", "")
}

func (s *server) page(path string) client.Page {
	s.t.Helper()
	return decode[client.Page](s.t, s.call(http.StatusOK, "GET", path, ""))
}

// items pages a GET route to its end.
func (s *server) items(path string) (items []client.Item) {
	s.t.Helper()
	if !strings.Contains(path, "?") {
		path += "?limit=200"
	}
	for cursor := ""; ; {
		page := s.page(path + "&cursor=" + cursor)
		items = append(items, page.Items...)
		if page.Next == nil {
			return items
		}
		cursor = *page.Next
	}
}

// expect checks the ids that a GET route gives, paged to its end.
func (s *server) expect(path string, want ...string) {
	s.t.Helper()
	if diff := cmp.Diff(want, ids(s.items(path)), cmpopts.EquateEmpty()); diff != "" {
		s.t.Errorf("%s (-want +got):\n%s", path, diff)
	}
}

func (s *server) metric(name string, labels ...string) float64 {
	s.t.Helper()
	value, err := s.Metric(name, labels...)
	must(s.t, err)
	return value
}

// command runs tideline and returns what it printed and its exit code.
func command(t *testing.T, stdin string, args ...string) (stdout, stderr string, code int) {
	t.Helper()
	var out, errs bytes.Buffer
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Stdin = strings.NewReader(stdin)
	cmd.Stdout = &out
	cmd.Stderr = &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

func ids(items []client.Item) (list []string) {
	for _, item := range items {
		list = append(list, item.ID)
	}
	return list
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &v))
	return v
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("(-want +got):\n%.3000s", diff)
	}
}

func contains(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%.3000s", phrase, text)
		}
	}
}
