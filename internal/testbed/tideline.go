package testbed

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/tideline-feed/tideline/client"
)

// Root returns the folder of the checkout, in which tests and benchmarks run.
func Root() string {
	start, err := os.Getwd()
	if err != nil {
		panic(fmt.Sprint("testbed: ", err))
	}
	for dir := start; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "cmd", "tideline", "main.go")); err == nil {
			return dir
		}
	}
	panic(fmt.Sprintf("testbed: %q is not in a checkout of Tideline", start))
}

// Build builds tideline into dir with the caller's own build tags and race detector.
func Build(dir string) (binary string, _ error) {
	binary = filepath.Join(dir, "tideline")
	args := []string{"build", "-o", binary}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-tags" || setting.Key == "-race" {
				args = append(args, setting.Key+"="+setting.Value)
			}
		}
	}
	build := exec.Command("go", append(args, "./cmd/tideline")...)
	build.Dir = Root()
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build tideline: %w\n%s", err, out)
	}
	return binary, nil
}

// A Server is a running tideline serve.
type Server struct {
	*Process
	URL string `json:"url"`
	// Kafka is the address of the embedded broker, or what --kafka said.
	Kafka string `json:"kafka"`
	Node  string `json:"node"`
	// HTTP and Token are what [Server.Client] calls it with. Either may be left out.
	HTTP  *http.Client
	Token string
}

// Client returns a client of the server.
func (s *Server) Client() *client.Client {
	return &client.Client{URL: s.URL, HTTP: s.HTTP, Token: s.Token}
}

// Serve starts a command such as serve on ports of its own choosing, and
// returns once it listens. Later flags override earlier ones.
func Serve(binary, command string, flags ...string) (*Server, error) {
	args := []string{command, "--listen=127.0.0.1:0", "--kafka-listen=127.0.0.1:0", "--log-format=json"}
	process, err := Start(exec.Command(binary, append(args, flags...)...))
	if err != nil {
		return nil, err
	}
	s := &Server{Process: process}
	err = process.Await(func() error {
		for line := range strings.Lines(process.Output()) {
			if strings.Contains(line, `"msg":"serving"`) {
				return json.Unmarshal([]byte(line), s)
			}
		}
		return errors.New("the server is not serving")
	})
	if err != nil {
		process.Kill()
	}
	return s, err
}

// AwaitReady returns once /readyz passes.
func (s *Server) AwaitReady() error {
	return s.Await(func() error { return s.Client().Do(context.Background(), http.MethodGet, "/readyz", nil, nil) })
}

// Metric returns the sum of the named metric's series that have all the given labels, such as `source="cache"`.
func (s *Server) Metric(name string, labels ...string) (sum float64, _ error) {
	var text bytes.Buffer
	if err := s.Client().Do(context.Background(), http.MethodGet, "/metrics", nil, &text); err != nil {
		return 0, err
	}
	lines := bufio.NewScanner(&text)
	for lines.Scan() {
		line := lines.Text()
		if !isSeriesOf(line, name, labels) {
			continue
		}
		value, err := strconv.ParseFloat(line[strings.LastIndexByte(line, ' ')+1:], 64)
		if err != nil {
			return 0, err
		}
		sum += value
	}
	return sum, lines.Err()
}

// isSeriesOf reports whether a line of /metrics is of the named metric, and has all the labels.
func isSeriesOf(line, name string, labels []string) bool {
	for _, label := range labels {
		if !strings.Contains(line, label) {
			return false
		}
	}
	return strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
}
