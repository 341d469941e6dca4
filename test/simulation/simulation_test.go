//go:build synctests && !rocksdb

// Package simulation runs a whole cluster in one process, on fake time, under faults that a seed picks.
//
// The nodes are the real ones, started from their flags. Kafka is kfake, the store is Pebble, and both the network and
// the disks are in memory. An application writes and reads all the while, and holds every answer to a model of
// docs/guarantees.md.
//
// A seed fixes the cluster, the faults and their times, and each load's random choices. It does not fix the order in
// which goroutines run at one instant, or the nodes' own random choices. So a seed that has failed may take several
// runs to fail again.
//
// Fake time passes only while every goroutine waits for a timer, a channel or the like. One that waits for a
// sync.Mutex stops the clock. If that lock's holder waits for the network, the seed hangs, and ends with the stacks of
// all goroutines. The build tag synctests gives franz-go locks that don't stop the clock.
package simulation

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/testbed"
)

var (
	firstSeed   = flag.Uint64("seed", 1, "the first seed")
	seedCount   = flag.Uint64("seeds", 4, "how many seeds to run; one alone runs in this process")
	seedTimeout = flag.Duration("seed-timeout", 5*time.Minute, "the real time after which a seed counts as hung")
	showLog     = flag.Bool("log", false, "print all that the nodes of one seed log")
)

// countsPrefix starts the line on which a seed's process gives its counts.
const countsPrefix = "counts: "

func TestEveryGuaranteeHoldsUnderFaults(t *testing.T) {
	if *seedCount == 1 {
		runSeed(t, *firstSeed)
		return
	}
	var total report
	var processes errgroup.Group
	processes.SetLimit(runtime.GOMAXPROCS(0))
	for i := range *seedCount {
		processes.Go(func() error {
			runProcess(t, *firstSeed+i, &total)
			return nil
		})
	}
	_ = processes.Wait() // Each has told the test.

	counts := total.snapshot()
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		t.Logf("%10d %s", counts[what], what)
	}
	for _, row := range documentedGuarantees(t) {
		if counts[checksOf+row] == 0 {
			t.Errorf("no seed has checked %s", row)
		}
	}
}

// runProcess gives a seed a process of its own. Libraries have pools and caches in which a timer or a channel of one
// fake clock would reach the next. And a seed that panics or hangs then costs only itself.
func runProcess(t *testing.T, seed uint64, total *report) {
	process := exec.CommandContext(t.Context(), os.Args[0],
		"-test.run=^"+t.Name()+"$",
		fmt.Sprint("-test.timeout=", *seedTimeout),
		"-seeds=1",
		"-log",
		fmt.Sprint("-seed=", seed))
	// With one thread a seed takes far less CPU. The network's jitter still varies the order of events.
	process.Env = append(os.Environ(), "GOMAXPROCS=1", "GOGC=400")
	output, err := process.CombinedOutput()
	if err != nil {
		t.Errorf("%s%v; the nodes' logs are in %s", withoutLogs(output), err, saveOutput(t, seed, output))
		return
	}
	_, line, _ := bytes.Cut(output, []byte(countsPrefix))
	var counts map[string]int
	if err := json.NewDecoder(bytes.NewReader(line)).Decode(&counts); err != nil {
		t.Errorf("seed %d gave no counts: %v\n%s", seed, err, output)
	}
	for what, count := range counts {
		total.add(what, count)
	}
}

// withoutLogs leaves the plan, and the first lines of what went wrong.
func withoutLogs(output []byte) []byte {
	lines := slices.DeleteFunc(slices.Collect(bytes.Lines(output)), func(line []byte) bool {
		return bytes.HasPrefix(line, []byte("time=")) || bytes.HasPrefix(line, []byte(countsPrefix))
	})
	return bytes.Join(lines[:min(len(lines), 40)], nil)
}

// saveOutput returns the file's path. The next run of the seed may not fail, so this may be all there is to go by.
func saveOutput(t *testing.T, seed uint64, output []byte) string {
	path := filepath.Join(testbed.Root(), ".cache", "simulation", fmt.Sprintf("seed-%d.log", seed))
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o750), os.WriteFile(path, output, 0o600)); err != nil {
		t.Error(err)
	}
	return path
}

func runSeed(t *testing.T, seed uint64) {
	p := newPlan(seed)
	// This comes first, so that it is there if the process dies.
	fmt.Printf("Seed %d: %v\nTo run it again: make simulate TESTFLAGS='-seed %[1]d -seeds 1 -log'\n", seed, p)
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, seed, p, newLog())
		defer w.close()
		w.run(p)
		w.report.add("simulated seconds", int(w.now().Seconds()))
		counts, err := json.Marshal(w.report.snapshot())
		if err != nil {
			t.Fatal(err)
		}
		fmt.Printf("%s%s\n", countsPrefix, counts)
	})
}

// newLog stamps its lines with the time since it was made.
func newLog() *slog.Logger {
	out := io.Discard
	if *showLog {
		out = os.Stdout
	}
	began := time.Now()
	return slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{
		ReplaceAttr: func(_ []string, attr slog.Attr) slog.Attr {
			if attr.Key == slog.TimeKey && attr.Value.Kind() == slog.KindTime {
				return slog.Duration(attr.Key, attr.Value.Time().Sub(began).Round(time.Millisecond))
			}
			return attr
		},
	}))
}

// documentedGuarantees returns the first column of the manual's table, so that a new row fails until it is checked.
func documentedGuarantees(t *testing.T) (rows []string) {
	page, err := os.ReadFile(filepath.Join(testbed.Root(), "docs", "guarantees.md"))
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "|---|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	for line := range strings.Lines(table) {
		rows = append(rows, strings.TrimSpace(strings.Split(line, "|")[1]))
	}
	if len(rows) == 0 {
		t.Fatal("docs/guarantees.md has no table")
	}
	return rows
}
