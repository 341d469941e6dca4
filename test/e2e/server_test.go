package e2e

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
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
	// leaveTopics is set if its topics are another server's, or are not on the shared Kafka.
	leaveTopics bool
	// transport and token are what it is called with.
	transport http.RoundTripper
	token     string
}

var serial atomic.Int32

// newServer returns a server with a data folder and topics of its own. It has not been started. If it is running when
// the test ends, it must stop cleanly.
func newServer(t *testing.T, flags ...string) *server {
	s := describeServer(t, flags...)
	t.Cleanup(s.cleanUp)
	return s
}

// describeServer is [newServer] for one that outlives the test.
func describeServer(t *testing.T, flags ...string) *server {
	n := serial.Add(1)
	s := &server{
		t:         t,
		data:      filepath.Join(scratch, fmt.Sprint("data-", n)),
		prefix:    fmt.Sprintf("t%d.", n),
		flags:     flags,
		transport: http.DefaultTransport,
	}
	if sharedKafka != "" {
		s.flags = append(s.flags, "--kafka="+sharedKafka)
	}
	return s
}

// startServer returns a ready server, which must stop cleanly when the test ends.
func startServer(t *testing.T, flags ...string) *server {
	s := newServer(t, flags...)
	s.start()
	return s
}

// onlyRoles returns the flag for a server with no more than the given roles, and its embedded broker if it needs one.
func onlyRoles(roles string) string {
	if sharedKafka != "" {
		return "--roles=" + roles
	}
	return "--roles=kafka," + roles
}

// startLiveServer returns a ready server that only delivers events, and so opens no index.
func startLiveServer(t *testing.T, flags ...string) *server {
	return startServer(t, append(flags, onlyRoles("dispatcher,frontend"))...)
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
	if sharedKafka != "" && !s.leaveTopics {
		s.deleteTopics()
	}
}

// try starts the process, and returns once it listens. The flags apply to this run alone.
func (s *server) try(flags ...string) (err error) {
	// On a busy machine a healthy index can take longer than the default timeout, and the page would be partial.
	defaults := []string{"--data=" + s.data, "--topic-prefix=" + s.prefix, "--index-timeout=30s"}
	s.Server, err = testbed.Serve(binary, "serve", slices.Concat(defaults, s.flags, flags)...)
	if err != nil {
		return err
	}
	s.HTTP = checkedClient(s.transport)
	s.Token = s.token
	return nil
}

// address returns the host and port on which it listens.
func (s *server) address() string {
	_, address, _ := strings.Cut(s.URL, "://")
	return address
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
	if err := attempt.try(); err == nil {
		attempt.Kill()
		s.t.Fatal("the server started")
	}
	contains(s.t, attempt.Output(), phrases...)
}

var sharedServer *server

// shared returns the server of the tests that need no more than entities of their own.
func shared(t *testing.T) *server {
	if sharedServer == nil {
		sharedServer = describeServer(t, "--blob-size=600") // A few activities make many blobs.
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

// call sends a request, checks its status, and returns the body. Headers are pairs of a name and a value.
func (s *server) call(status int, method, path, body string, headers ...string) string {
	s.t.Helper()
	response, err := s.HTTP.Do(s.request(method, path, body, headers...))
	must(s.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	must(s.t, err)
	if response.StatusCode != status {
		s.t.Fatalf("%s %s: got %d, want %d: %s", method, path, response.StatusCode, status, answer)
	}
	return string(answer)
}

// get returns the body of a GET that must succeed.
func (s *server) get(path string) string {
	s.t.Helper()
	return s.call(http.StatusOK, "GET", path, "")
}

// status sends a request and returns its status. It leaves a stream as soon as it has opened.
func (s *server) status(method, path, body string, headers ...string) int {
	s.t.Helper()
	response, err := s.HTTP.Do(s.request(method, path, body, headers...))
	must(s.t, err)
	must(s.t, response.Body.Close())
	return response.StatusCode
}

// sendRaw writes text to a new connection, and returns once the headers of the answer have come.
func (s *server) sendRaw(request string) (status int, header http.Header) {
	s.t.Helper()
	conn, err := new(net.Dialer).DialContext(s.t.Context(), "tcp", s.address())
	must(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	_, err = io.WriteString(conn, request)
	must(s.t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // That would read a stream.
	must(s.t, err)
	return response.StatusCode, response.Header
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

// post writes JSON Lines and waits until they are readable.
func (s *server) post(kind string, lines ...string) {
	s.t.Helper()
	s.call(http.StatusOK, "POST", "/v1/"+kind+"?wait=true", strings.Join(lines, "\n"))
}

func (s *server) follow(viewer string, entities ...string) {
	s.t.Helper()
	var lines []string
	for _, entity := range entities {
		lines = append(lines, fmt.Sprintf(`{"follower":%q,"entity":%q}`, viewer, entity))
	}
	s.post("follows", lines...)
}

func (s *server) sync() {
	s.t.Helper()
	s.call(http.StatusOK, "POST", "/v1/sync?timeout=3m", "")
}

func (s *server) page(path string) client.Page {
	s.t.Helper()
	return decode[client.Page](s.t, s.get(path))
}

// query posts a query to a route, and returns the page.
func (s *server) query(path, query string) client.Page {
	s.t.Helper()
	return decode[client.Page](s.t, s.call(http.StatusOK, "POST", path, query))
}

// items pages a GET route to its end.
func (s *server) items(path string) (items []client.Item) {
	s.t.Helper()
	if !strings.Contains(path, "?") {
		path += "?limit=200"
	}
	cursor := ""
	for {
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

// runCommand runs a command against the server, which must succeed, and returns what it printed.
func (s *server) runCommand(args ...string) string {
	s.t.Helper()
	stdout, stderr, code := command(s.t, "", append(args, "--url", s.URL, "--token", s.Token)...)
	if code != 0 {
		s.t.Fatalf("%q exited with %d: %s%s", args, code, stdout, stderr)
	}
	return stdout
}

// runAdmin is runCommand for a command under tideline admin.
func (s *server) runAdmin(args ...string) string {
	s.t.Helper()
	return s.runCommand(append([]string{"admin"}, args...)...)
}

// mustAsk checks that an admin command does nothing without --yes.
func (s *server) mustAsk(args []string, phrases ...string) {
	s.t.Helper()
	stdout, stderr, code := command(s.t, "", slices.Concat([]string{"admin"}, args, []string{"--url", s.URL})...)
	contains(s.t, stdout+stderr, append(phrases, "add --yes")...)
	equal(s.t, 2, code)
}

// repeat returns n lines.
func repeat(n int, line func(i int) string) (lines []string) {
	for i := range n {
		lines = append(lines, line(i))
	}
	return lines
}

func sorted(list []string) []string { return slices.Sorted(slices.Values(list)) }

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
