//go:build upgrade

// Package upgrade holds this checkout to the last release: it runs the two side by side, and compares what they offer.
//
// It needs the release's source and binary in the folder TEST_RELEASE, Apache Kafka's jars in TEST_KAFKA_JARS, and
// apidiff and oasdiff on the path. make test-upgrade sees to all that.
package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// A build is a binary, and the source that it was built from.
type build struct{ source, binary string }

var released, current build

func TestMain(m *testing.M) {
	code, err := run(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func run(m *testing.M) (int, error) {
	released.source = os.Getenv("TEST_RELEASE")
	released.binary = filepath.Join(released.source, "bin", "tideline")
	if _, err := os.Stat(released.binary); err != nil {
		return 0, fmt.Errorf("%w; run make test-upgrade", err)
	}
	scratch, err := os.MkdirTemp("", "tideline-upgrade-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	current.source = testbed.Root()
	current.binary, err = testbed.Build(scratch)
	if err != nil {
		return 0, err
	}
	return m.Run(), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output runs a program in a folder, and returns what it printed.
func output(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = dir
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, stdout, &stderr)
	}
	return string(stdout)
}

// mustRefuse checks that a node doesn't start, and says why.
func mustRefuse(t *testing.T, b build, phrase string, flags ...string) {
	t.Helper()
	node, err := testbed.Serve(b.binary, "serve", flags...)
	if err == nil {
		node.Kill()
		t.Fatalf("the node started with %q", flags)
	}
	if !strings.Contains(node.Output(), phrase) {
		t.Errorf("%q is missing from:\n%s", phrase, node.Output())
	}
}

// awaitMetric waits until a metric of a node has a value.
func awaitMetric(t *testing.T, node *testbed.Server, name string, want float64) {
	t.Helper()
	must(t, node.Await(func() error {
		got, err := node.Metric(name)
		if err != nil {
			return err
		}
		if got != want {
			return fmt.Errorf("%s is %v on %s, want %v", name, got, node.Node, want)
		}
		return nil
	}))
}

// awaitMigrated waits until a node has migrated its index.
func awaitMigrated(t *testing.T, node *testbed.Server) {
	t.Helper()
	awaitMetric(t, node, "tideline_index_format", 2)
	awaitMetric(t, node, "tideline_index_unmigrated_partitions", 0)
}
